//! Results for stdout, and hints and progress for stderr.

use std::{
    io::{IsTerminal, Write},
    sync::{
        OnceLock,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use anyhow::Result;
use chordfs::{Progress, files::Printable, text::size};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use serde_json::{Value, json};

use crate::{failure, pace::Pace};

const REDRAW_EVERY: Duration = Duration::from_millis(100);
const BAR: &str = "{prefix} {wide_bar} {binary_bytes} of {binary_total_bytes}{msg}";
const COUNTER: &str = "{prefix} {spinner} {binary_bytes}{msg}";

static PROFILE: OnceLock<String> = OnceLock::new();
static IS_PAUSED: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy)]
pub struct Output {
    pub is_json: bool,
    pub is_quiet: bool,
}

impl Output {
    /// Prints `fields` with `--json`, and otherwise `text`, unless that is empty.
    pub fn result(self, fields: &impl Serialize, text: impl AsRef<str>) -> Result<()> {
        let line = if self.is_json { &serde_json::to_string(fields)? } else { text.as_ref() };
        if line.is_empty() { Ok(()) } else { to_stdout(format!("{line}\n").as_bytes()) }
    }

    pub fn hint(self, text: impl AsRef<str>) {
        if !self.is_quiet {
            to_stderr(text.as_ref());
        }
    }

    pub fn shows_progress(self) -> bool {
        !self.is_quiet && std::io::stderr().is_terminal()
    }

    /// Runs `work`, and shows `progress` meanwhile.
    pub async fn track<T>(
        self,
        doing: &'static str,
        progress: &Progress,
        work: impl Future<Output = T>,
    ) -> T {
        if !self.shows_progress() {
            return work.await;
        }
        let bar = ProgressBar::no_length().with_prefix(doing).with_finish(ProgressFinish::AndClear);
        let mut work = std::pin::pin!(work);
        let (started, mut pace) = (Instant::now(), Pace::default());
        loop {
            if let Ok(done) = tokio::time::timeout(REDRAW_EVERY, &mut work).await {
                return done;
            }
            if bar.length() != Some(progress.total()) {
                let template = if progress.total() > 0 { BAR } else { COUNTER };
                ProgressStyle::with_template(template)
                    .into_iter()
                    .for_each(|style| bar.set_style(style));
                bar.set_length(progress.total());
            }
            pace.note(started.elapsed(), progress.done(), progress.skipped());
            let mut message = pace.describe(started.elapsed(), progress.total());
            if progress.peers() > 0 || progress.given() > 0 {
                message = format!("{message}, {}", sharing(progress));
            }
            bar.set_message(message);
            bar.set_position(progress.done());
        }
    }

    /// Shows what a seed gives, until it is `stopped`.
    pub async fn track_seeding(self, progress: &Progress, stopped: impl Future<Output = ()>) {
        if !self.shows_progress() {
            return stopped.await;
        }
        let line = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
        let mut stopped = std::pin::pin!(stopped);
        while tokio::time::timeout(REDRAW_EVERY, &mut stopped).await.is_err() {
            line.set_message(format!("seeding: {}", sharing(progress)));
        }
    }
}

/// A result that is one long list, which is printed as it grows because it may have millions of items.
pub struct LongList {
    is_json: bool,
    is_empty: bool,
    unwritten: String,
}

impl LongList {
    const WRITE_AT: usize = 32 << 10;

    /// With `--json`, the list is the field `name` of an object that also has `fields`.
    pub fn new(out: Output, fields: &Value, name: &str) -> Self {
        let others = fields.as_object().into_iter().flatten();
        let others: String =
            others.map(|(key, value)| format!("{}:{value},", json!(key))).collect();
        let unwritten =
            if out.is_json { format!(r#"{{{others}"{name}":["#) } else { String::new() };
        Self { is_json: out.is_json, is_empty: true, unwritten }
    }

    pub fn push(
        &mut self,
        fields: impl FnOnce() -> Value,
        line: impl FnOnce() -> String,
    ) -> Result<()> {
        let comma = if std::mem::take(&mut self.is_empty) { "" } else { "," };
        self.unwritten +=
            &if self.is_json { format!("{comma}{}", fields()) } else { line() + "\n" };
        if self.unwritten.len() < Self::WRITE_AT {
            return Ok(());
        }
        to_stdout(std::mem::take(&mut self.unwritten).as_bytes())
    }

    pub fn finish(self) -> Result<()> {
        to_stdout((self.unwritten + if self.is_json { "]}\n" } else { "" }).as_bytes())
    }
}

fn sharing(progress: &Progress) -> String {
    format!("{}, {} given", count(progress.peers() as u64, "peer", "peers"), size(progress.given()))
}

pub fn to_stdout(bytes: &[u8]) -> Result<()> {
    let mut stdout = std::io::stdout().lock();
    stdout.write_all(bytes).and_then(|()| stdout.flush()).map_err(failure::of_stdout)
}

/// Checks that the writes to stdout have reached their file.
pub fn confirm_stdout() -> Result<()> {
    chordfs_platform::process::confirm_stdout().map_err(failure::of_stdout)
}

/// Writes a line to stderr. Unlike `eprintln!`, it does not panic when stderr is closed.
pub fn to_stderr(line: &str) {
    let _ = writeln!(std::io::stderr(), "{}", fitted(line));
}

/// From now on, [`fitted`] adds this profile to commands.
pub fn name_profile_in_advice(name: &str) {
    PROFILE.get_or_init(|| Printable(name.as_bytes()).to_string());
}

/// From now on, [`fitted`] says to resume where the advice is to start a node.
pub fn note_pause() {
    IS_PAUSED.store(true, Ordering::Relaxed);
}

/// Fits the commands in `advice` to this home. Without `--profile`, they would act on another group.
pub fn fitted(advice: &str) -> String {
    let mut advice = advice.to_owned();
    if IS_PAUSED.load(Ordering::Relaxed) {
        for (usual, paused) in
            [("Start", "It is paused, so run"), ("start", "it is paused, so run"), ("once", "once")]
        {
            advice = advice
                .replace(&format!("{usual} `chordfs node`"), &format!("{paused} `chordfs resume`"));
        }
    }
    match PROFILE.get() {
        Some(name) => advice.replace("`chordfs ", &format!("`chordfs --profile {name} ")),
        None => advice,
    }
}

/// Formats a number with the singular or plural noun, such as "1 copy" or "3 copies".
pub fn count(number: impl Into<u64>, one: &str, many: &str) -> String {
    let number = number.into();
    format!("{number} {}", if number == 1 { one } else { many })
}

/// Spells out a duration, such as "2 days" or "1 hour 30 minutes".
pub fn length_of(time: Duration) -> String {
    let (mut rest, mut parts) = (time.as_secs(), Vec::new());
    for (seconds, unit) in [(86_400, "day"), (3600, "hour"), (60, "minute"), (1, "second")] {
        if rest >= seconds || (seconds == 1 && parts.is_empty()) {
            parts.push(count(rest / seconds, unit, &format!("{unit}s")));
            rest %= seconds;
        }
    }
    parts.join(" ")
}

/// Formats `rows` in aligned columns, and escapes terminal control characters.
pub fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let escape = |row: [String; N]| row.map(|cell| Printable(cell.as_bytes()).to_string());
    let rows: Vec<_> = rows.into_iter().map(escape).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: Vec<_> = (0..N - 1).filter_map(width).chain([0]).collect();
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}"));
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_spelled_out_exactly() {
        let spelled = [0, 5400, 31 * 86_400].map(|seconds| length_of(Duration::from_secs(seconds)));
        assert_eq!(spelled, ["0 seconds", "1 hour 30 minutes", "31 days"]);
    }
}
