//! Memory, disk and time as content and crowds grow.

use std::{fs, os::unix::fs::MetadataExt, path::Path, time::Duration};

use anyhow::{Context, Result};
use chordfs_blockstore::{Lease, Store};
use chordfs_tests::{
    cmd,
    lab::{Home, Lab},
    trees::{files_in, small_files},
    trials::numbered,
};

use crate::measure::{self, discard_copy, row, timed, watched};

/// A publish and a get.
struct Trip {
    seconds: f64,
    /// Of the publish, the get and the node, in MiB.
    peaks: [f64; 3],
    disk_bytes: u64,
}

impl Trip {
    fn of(lab: &Lab, source: &Path) -> Result<Self> {
        let (mut nodes, copy) = (lab.ring(1, &[]), lab.path());
        rustix::fs::sync();
        let (id, publish, publish_peak) = watched(cmd!(nodes[0], "publish", source))?;
        let (_, get, get_peak) = watched(cmd!(nodes[0], "get", id, "-o", copy))?;
        let peaks = [publish_peak, get_peak, measure::memory(nodes[0].node(), "VmHWM")?];
        let disk_bytes = files_in(&nodes[0].path)
            .iter()
            .flat_map(fs::metadata)
            .map(|file| file.blocks() * 512)
            .sum();
        discard_copy(&nodes[0], &copy, source)?;
        nodes[0].kill();
        fs::remove_dir_all(&nodes[0].path)?;
        Ok(Self { seconds: publish + get, peaks, disk_bytes })
    }

    fn report_peaks(&self, what: &str, most: f64) {
        let [publish, get, node] = self.peaks;
        let measured = format!("publish {publish:.0}, get {get:.0}, node {node:.0} MiB");
        row(
            &format!("peak memory, {what}"),
            measured,
            &format!("≤ {most} MiB"),
            self.peaks.iter().all(|peak| *peak <= most),
        );
    }

    fn report_growth(&self, what: &str, smaller: &Self) {
        let times = self.seconds / smaller.seconds;
        row(
            what,
            format!("{times:.1}× ({:.1} s against {:.2} s)", self.seconds, smaller.seconds),
            "≤ 12×",
            times <= 12.0,
        );
    }
}

pub fn memory() -> Result<()> {
    let [one, ten] = [1, 10].map(|gib: u64| {
        let lab = Lab::default();
        Trip::of(&lab, &lab.file(gib << 30))
    });
    let (one, ten) = (one?, ten?);
    one.report_peaks("1 GiB", 64.0);
    ten.report_peaks("10 GiB", 64.0);
    ten.report_growth("publish + get, 10 GiB against 1 GiB", &one);
    let times = one.disk_bytes as f64 / (1u64 << 30) as f64;
    row("disk used for 1 GiB", format!("{times:.3}×"), "≤ 1.03×", times <= 1.03);
    Ok(())
}

pub fn files() -> Result<()> {
    let lab = Lab::default();
    let [fewer, more] =
        [20_000, 200_000].map(|count| Trip::of(&lab, &small_files(lab.path(), count)?));
    let more = more?;
    more.report_growth("publish + get, 200,000 files against 20,000", &fewer?);
    more.report_peaks("200,000 files", 256.0);
    Ok(())
}

pub fn readers() -> Result<()> {
    let lab = Lab::default();
    let (mut nodes, file) = (lab.ring(1, &["--replicas", "1"]), lab.file(32 << 20));
    let link = nodes[0].publish(&file);
    // A neighbour with next to no room, so that the first node serves nearly everything.
    nodes.push(lab.join(&nodes[0], &["--quota", "8MiB"]));
    nodes[0].wait_for_ring(2);
    let mut readers: Vec<_> =
        (0..100).map(|_| cmd!(lab.home(), "get", link, "-o", lab.path()).spawn()).collect();
    let mut is_intact = true;
    while readers.iter_mut().any(|reader| reader.0.try_wait().is_ok_and(|status| status.is_none()))
    {
        is_intact &=
            cmd!(nodes[1], "ring").report()["members"].as_array().is_some_and(|all| all.len() == 2);
    }
    let failures =
        readers.iter_mut().map(|reader| reader.succeeds()).filter(|is_done| !is_done).count();
    let peak = measure::memory(nodes[0].node(), "VmHWM")?;
    let measured = format!(
        "{failures} failures, node peaks at {peak:.0} MiB, ring {}",
        if is_intact { "intact" } else { "broken" }
    );
    row(
        "100 readers of 32 MiB at once",
        measured,
        "no failures, ring intact",
        failures == 0 && is_intact,
    );
    Ok(())
}

/// The seconds that the node of `home` has spent on a core.
pub fn busy_seconds(home: &mut Home) -> Result<f64> {
    let stat = fs::read_to_string(format!("/proc/{}/stat", home.node().0.id()))?;
    let ticks = stat.rsplit_once(')').context("no name")?.1.split_whitespace().skip(11).take(2);
    Ok(ticks.map(str::parse::<f64>).sum::<Result<f64, _>>()? / 100.0)
}

pub fn idle() -> Result<()> {
    let lab = Lab::default();
    let mut nodes = lab.ring(5, &[]);
    std::thread::sleep(Duration::from_secs(10));
    let before = busy_seconds(&mut nodes[0])?;
    std::thread::sleep(Duration::from_secs(30));
    let (percent, resident) = (
        (busy_seconds(&mut nodes[0])? - before) / 30.0 * 100.0,
        measure::memory(nodes[0].node(), "VmRSS")?,
    );
    let measured = format!("{resident:.0} MiB, {percent:.2}% of a core");
    row(
        "an idle node in a ring of 5",
        measured,
        "≤ 40 MiB, < 1%",
        resident <= 40.0 && percent < 1.0,
    );
    drop(nodes);

    let mut home = lab.home();
    let store = Store::open(&home.path.join("store"), u64::MAX)?;
    for first in (0..1_000_000).step_by(500) {
        store.put(
            (first..first + 500).map(|number| numbered(number).into()).collect(),
            Lease::YEAR,
        )?;
    }
    store.flush()?;
    drop(store);
    let (_, seconds) = timed(|| home.start(&["--listen", "127.0.0.1:0"]));
    std::thread::sleep(Duration::from_secs(5));
    let resident = measure::memory(home.node(), "VmRSS")?;
    let measured = format!("{resident:.0} MiB, up in {seconds:.2} s");
    row(
        "a node with a million blocks",
        measured,
        "≤ 200 MiB, ≤ 2 s",
        resident <= 200.0 && seconds <= 2.0,
    );
    Ok(())
}
