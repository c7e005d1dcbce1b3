//! Clocks, memory readings, test data, and the rows of the table.

use std::{
    fs,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use chordfs_tests::{
    cmd,
    lab::{Home, Lab, Run, Running},
};

pub const MIB: f64 = (1 << 20) as f64;

pub fn row(work: &str, measured: String, target: &str, is_met: bool) {
    let verdict = match (target, is_met) {
        ("", _) => "",
        (_, true) => "yes",
        (_, false) => "**no**",
    };
    println!("| {work} | {measured} | {target} | {verdict} |");
}

/// What `work` gave, and its seconds.
pub fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let start = Instant::now();
    (work(), start.elapsed().as_secs_f64())
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The seconds that a stranger takes to get `link`, which must come back as `original`.
pub fn time_get(lab: &Lab, link: &str, original: &Path) -> Result<f64> {
    let (stranger, copy) = (lab.home(), lab.path());
    let (_, seconds) = timed(|| cmd!(stranger, "get", link, "-o", copy).bytes());
    discard_copy(&stranger, &copy, original).map(|()| seconds)
}

pub fn discard_copy(home: &Home, copy: &Path, original: &Path) -> Result<()> {
    ensure!(
        cmd!(home, "hash", copy).text() == cmd!(home, "hash", original).text(),
        "a copy differs"
    );
    Ok(fs::remove_file(copy).or_else(|_| fs::remove_dir_all(copy))?)
}

/// A line of the process's status, such as `VmHWM`, in MiB.
pub fn memory(process: &Running, name: &str) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{}/status", process.0.id()))?;
    let line =
        status.lines().find_map(|line| line.strip_prefix(name)).context("the process has ended")?;
    Ok(line.trim_matches(|letter: char| !letter.is_ascii_digit()).parse::<f64>()? / 1024.0)
}

/// Runs a command. Returns its first line, its seconds and its peak memory in MiB.
pub fn watched(run: Run) -> Result<(String, f64, f64)> {
    let (start, mut process, mut peak) = (Instant::now(), run.spawn(), 0.0);
    while let Ok(so_far) = memory(&process, "VmHWM") {
        peak = so_far;
        std::thread::sleep(Duration::from_millis(5));
    }
    let seconds = start.elapsed().as_secs_f64();
    ensure!(process.succeeds(), "a command failed");
    Ok((process.first_line(), seconds, peak))
}
