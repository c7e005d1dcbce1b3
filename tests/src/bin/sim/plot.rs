//! Line charts as SVG.

use std::fmt::Write;

const WIDTH: f64 = 720.0;
const HEIGHT: f64 = 400.0;
const LEFT: f64 = 60.0;
const RIGHT: f64 = 30.0;
const TOP: f64 = 40.0;
const BOTTOM: f64 = 50.0;
const COLOURS: [&str; 3] = ["#0b6bcb", "#c2410c", "#6b7280"];

pub struct Axis {
    pub title: &'static str,
    /// Values and their labels, from the lowest to the highest.
    pub ticks: Vec<(f64, String)>,
}

pub struct Series {
    pub name: &'static str,
    pub measured: Vec<(f64, f64)>,
    /// Drawn dashed.
    pub extended: Vec<(f64, f64)>,
}

impl Axis {
    fn fraction(&self, value: f64) -> f64 {
        let (low, high) = (self.ticks[0].0, self.ticks[self.ticks.len() - 1].0);
        ((value - low) / (high - low)).clamp(0.0, 1.0)
    }
}

pub fn chart(
    title: &str,
    x: &Axis,
    y: &Axis,
    series: &[Series],
) -> Result<String, std::fmt::Error> {
    let at_x = |value| LEFT + x.fraction(value) * (WIDTH - LEFT - RIGHT);
    let at_y = |value| HEIGHT - BOTTOM - y.fraction(value) * (HEIGHT - TOP - BOTTOM);
    let text = |x: f64, y: f64, anchor: &str, colour: &str, text: &str| {
        format!(
            r#"<text x="{x:.0}" y="{y:.0}" text-anchor="{anchor}" fill="{colour}">{text}</text>"#
        )
    };
    let mut svg = String::new();
    writeln!(
        svg,
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" font-family="sans-serif" font-size="13">"#
    )?;
    writeln!(svg, r#"<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>"#)?;
    writeln!(svg, "{}", text(WIDTH / 2.0, 24.0, "middle", "black", title))?;
    writeln!(svg, "{}", text(WIDTH / 2.0, HEIGHT - 10.0, "middle", "black", x.title))?;
    let upright = text(-HEIGHT / 2.0, 20.0, "middle", "black", y.title);
    writeln!(svg, r#"<g transform="rotate(-90)">{upright}</g>"#)?;
    for (value, label) in &x.ticks {
        writeln!(svg, "{}", text(at_x(*value), HEIGHT - BOTTOM + 18.0, "middle", "black", label))?;
    }
    for (value, label) in &y.ticks {
        let level = at_y(*value);
        writeln!(svg, r#"<path d="M{LEFT} {level:.0}H{}" stroke="gainsboro"/>"#, WIDTH - RIGHT)?;
        writeln!(svg, "{}", text(LEFT - 8.0, level + 4.0, "end", "black", label))?;
    }
    for (row, (line, colour)) in series.iter().zip(COLOURS).enumerate() {
        writeln!(
            svg,
            "{}",
            text(LEFT + 12.0, TOP + 18.0 * (row + 1) as f64, "start", colour, line.name)
        )?;
        for (points, dashes) in [(&line.measured, "none"), (&line.extended, "5 5")] {
            let points: Vec<_> =
                points.iter().map(|p| format!("{:.1},{:.1}", at_x(p.0), at_y(p.1))).collect();
            writeln!(
                svg,
                r#"<polyline points="{}" fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}"/>"#,
                points.join(" ")
            )?;
        }
    }
    Ok(svg + "</svg>\n")
}
