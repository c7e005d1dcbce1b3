//! Runs every ring experiment, and writes `ring-figures.md` and its plots.

use std::{fmt::Write, fs, path::Path};

use anyhow::Result;
use chordfs_chord::Config;
use chordfs_tests::{
    experiments::{self, Balance, Paths, Setup, paper_config},
    simulate,
};
use clap::ValueEnum;

use crate::plot::{Axis, Series, chart};

const SIZES: [usize; 5] = [64, 256, 1000, 4096, 16_384];
const MILLION: f64 = 1e6;

/// A part of the page.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Section {
    Paths,
    Balance,
    Failures,
}

impl Section {
    fn title(self) -> &'static str {
        match self {
            Self::Paths => "Path length",
            Self::Balance => "Balance",
            Self::Failures => "Failures and churn",
        }
    }
}

/// Each takes many minutes, so it is saved as soon as it is done.
pub fn write(folder: &Path, sections: &[Section], seed: u64) -> Result<()> {
    let setup = |hosts, config: &Config| {
        eprintln!("simulating {hosts} hosts with {} positions each", config.positions);
        Setup { hosts, seed, lookups: 10_000, config: config.clone() }
    };
    fs::create_dir_all(folder)?;
    let file = folder.join("ring-figures.md");
    for &section in sections {
        let mut text = String::new();
        match section {
            Section::Paths => paths(folder, &mut text, &setup)?,
            Section::Balance => balance(folder, &mut text, &setup)?,
            Section::Failures => failures(&mut text, &setup)?,
        }
        let page = fs::read_to_string(&file).unwrap_or_default();
        fs::write(&file, with_section(&page, section, &text, seed))?;
    }
    Ok(())
}

/// `page`, with `text` in place of what `changed` held.
fn with_section(page: &str, changed: Section, text: &str, seed: u64) -> String {
    let mut new = format!(
        "# Ring figures\n\n\
         Written by `cargo run --release -p chordfs-tests --bin sim -- figures --seed {seed}`, which takes over\n\
         an hour. `--only paths`, `balance` or `failures` renews one section.\n\
         Time is simulated, so the figures do not depend on the machine. [The ring](ring.md#the-simulator)\n\
         explains the method. \"Published\" is from the Chord papers (SIGCOMM 2001, ToN 2003).\n"
    );
    for &section in Section::value_variants() {
        let title = section.title();
        let old = page.split("\n## ").find_map(|part| part.strip_prefix(title));
        if let Some(text) = if section == changed { Some(text) } else { old } {
            new += &format!("\n## {title}\n\n{}\n", text.trim());
        }
    }
    new
}

type MakeSetup<'a> = &'a dyn Fn(usize, &Config) -> Setup;

fn paths(folder: &Path, page: &mut String, setup: MakeSetup) -> Result<()> {
    let mut no_list = paper_config();
    no_list.successor_hosts = 1;
    let settings = [
        ("chordfs", Config::default(), None),
        ("papers' settings, 20 successors", paper_config(), Some((1000, "3.84"))),
        ("papers' settings, 1 successor", no_list, Some((16_384, "about 7"))),
    ];
    page.push_str(
        "![Mean path against ring size](ring-paths.svg)\n\n\
         | Settings | Hosts | Mean path | Published | 99th percentile | Wrong | Mean time, ms | Table entries | Messages per join |\n\
         |---|--:|--:|--:|--:|--:|--:|--:|--:|\n",
    );
    let mut series = Vec::new();
    for (name, config, published) in settings {
        let mut measured = Vec::new();
        for hosts in SIZES {
            let Paths { lookups: l, table_entries, join_messages } =
                simulate(experiments::paths(&setup(hosts, &config), false))?;
            let published = published.filter(|(at, _)| *at == hosts).map_or("", |(_, path)| path);
            writeln!(
                page,
                "| {name} | {hosts} | {:.2} | {published} | {} | {} | {:.0} | {table_entries:.0} | {join_messages} |",
                l.mean_path, l.p99_path, l.wrong, l.mean_ms
            )?;
            measured.push(((hosts as f64).log10(), l.mean_path));
        }
        let far = extend(&measured[1..], MILLION.log10());
        writeln!(page, "| {name} | 1000000, extended | {far:.1} | | | | | | |")?;
        let extended = vec![measured[measured.len() - 1], (MILLION.log10(), far)];
        series.push(Series { name, measured, extended });
    }
    let near = simulate(experiments::paths(&setup(1000, &Config::default()), true))?.lookups;
    writeln!(
        page,
        "\nThe extended rows are not simulated: each is a least-squares line through the four largest\n\
         rings, against log N. In the table, fingers are chosen without regard to delay. When each of 1000 hosts\n\
         takes the nearest of three, a lookup takes {:.0} ms over a path of {:.2}.",
        near.mean_ms, near.mean_path
    )?;
    let x = axis("hosts", (1..=6).map(|power| (f64::from(power), 10u32.pow(power).to_string())));
    let y = axis("remote hosts asked", (0..=6).map(|n| (f64::from(2 * n), (2 * n).to_string())));
    Ok(fs::write(
        folder.join("ring-paths.svg"),
        chart("Mean lookup path (dashed: extended)", &x, &y, &series)?,
    )?)
}

fn balance(folder: &Path, page: &mut String, setup: MakeSetup) -> Result<()> {
    // Shares follow from the positions alone, and short lists make the joins far cheaper.
    let random = |positions| {
        let mut config = paper_config();
        (config.positions, config.successor_hosts) = (positions, 3);
        config
    };
    let settings = [
        ("chordfs: 8 chosen positions", Config::default(), ""),
        ("20 random positions", random(20), "0.5 / 1.6"),
        ("1 random position", random(1), "0 / 4.8"),
    ];
    page.push_str(
        "A host's share of the key space over the mean share, among 10000 hosts.\n\n\
         ![Shares of the key space by percentile](ring-balance.svg)\n\n\
         | Settings | 1st / 99th percentile | Published | Largest |\n|---|--:|--:|--:|\n",
    );
    let mut series = Vec::new();
    for (name, config, published) in settings {
        let Balance { p1, p99, max, percentiles } =
            simulate(experiments::balance(&setup(10_000, &config)))?;
        writeln!(page, "| {name} | {p1:.2} / {p99:.2} | {published} | {max:.2} |")?;
        let measured = (1..100).map(|percent| (percent as f64, percentiles[percent])).collect();
        series.push(Series { name, measured, extended: Vec::new() });
    }
    let x = axis("percentile of hosts", (0..=5).map(|n| (f64::from(20 * n), (20 * n).to_string())));
    let y = axis("share over the mean", (0..=5).map(|n| (f64::from(n), n.to_string())));
    Ok(fs::write(
        folder.join("ring-balance.svg"),
        chart("Load spread among 10000 hosts", &x, &y, &series)?,
    )?)
}

fn failures(page: &mut String, setup: MakeSetup) -> Result<()> {
    page.push_str(
        "1000 hosts. Under churn, 0.4 hosts join and 0.4 go each second, and hosts stabilize every 30 s.\n\n\
         | Event | Settings | Lookups | Wrong in 10000 | Mean path | Timeouts | Published |\n|---|---|--:|--:|--:|--:|---|\n",
    );
    for (name, config) in [("chordfs", Config::default()), ("papers'", paper_config())] {
        let long = Setup { lookups: 100_000, ..setup(1000, &config) };
        let rows = [
            (
                "half fail at once",
                simulate(experiments::failures(&setup(1000, &config), 0.5))?,
                "0 wrong, path 5.09, 5.10 timeouts",
            ),
            ("churn, planned leaves", simulate(experiments::churn(&long, 0.4, false))?, "15 wrong"),
            ("churn, crashes", simulate(experiments::churn(&long, 0.4, true))?, ""),
        ];
        for (event, l, published) in rows {
            let published = if name == "chordfs" { "" } else { published };
            let wrong = l.wrong as f64 * 1e4 / l.lookups as f64;
            writeln!(
                page,
                "| {event} | {name} | {} | {wrong:.1} | {:.2} | {:.2} | {published} |",
                l.lookups, l.mean_path, l.timeouts
            )?;
        }
    }
    Ok(())
}

fn axis(title: &'static str, ticks: impl Iterator<Item = (f64, String)>) -> Axis {
    Axis { title, ticks: ticks.collect() }
}

/// The value at `x` of the least-squares line through `points`.
fn extend(points: &[(f64, f64)], x: f64) -> f64 {
    let mean =
        |of: &dyn Fn(&(f64, f64)) -> f64| points.iter().map(of).sum::<f64>() / points.len() as f64;
    let (mean_x, mean_y) = (mean(&|p| p.0), mean(&|p| p.1));
    let slope = mean(&|p| (p.0 - mean_x) * (p.1 - mean_y)) / mean(&|p| (p.0 - mean_x).powi(2));
    mean_y + slope * (x - mean_x)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_section_is_replaced_and_the_others_keep_their_text_and_order() {
        let mut page = String::new();
        for (section, text) in
            [(Section::Failures, "c"), (Section::Paths, "old"), (Section::Paths, "a")]
        {
            page = with_section(&page, section, text, 1);
        }
        assert!(
            page.ends_with("2003).\n\n## Path length\n\na\n\n## Failures and churn\n\nc\n"),
            "{page}"
        );
    }
}
