//! What parity costs a publish, and what rebuilding costs a get.

use std::{fs, path::Path};

use anyhow::{Context, Result};
use chordfs_tests::{
    cmd,
    lab::{Home, Lab, field},
};

use crate::measure::{discard_copy, median, row, time_get, timed, watched};

const ROUNDS: usize = 5;

/// Two hosts with one copy of each block. The second has a tenth of them.
fn uneven_ring(lab: &Lab) -> Vec<Home> {
    loop {
        let mut hosts = lab.ring(1, &["--replicas", "1", "--weight", "9", "--quota", "100GiB"]);
        hosts.push(lab.join(&hosts[0], &["--quota", "100GiB"]));
        hosts[0].wait_for_ring(2);
        let members = cmd!(hosts[0], "ring").json()["members"].take();
        if (0..2).any(|at| {
            members[at]["share"].as_f64().is_some_and(|share| (0.095..0.12).contains(&share))
        }) {
            return hosts;
        }
    }
}

fn time_publish(lab: &Lab, file: &Path, flag: &str) -> Result<f64> {
    let mut hosts = lab.ring(1, &[]);
    rustix::fs::sync();
    let (_, seconds) = timed(|| cmd!(hosts[0], "publish", file, flag).bytes());
    hosts[0].kill();
    fs::remove_dir_all(&hosts[0].path)?;
    Ok(seconds)
}

fn report(work: &str, rounds: &[[f64; 2]], most: f64) {
    let ratio = median(rounds.iter().map(|[usual, ours]| ours / usual));
    let [usual, ours] = [0, 1].map(|at| median(rounds.iter().map(|round| round[at])));
    row(
        work,
        format!("{ratio:.2}× ({ours:.2} s against {usual:.2} s)"),
        &format!("≤ {most}×"),
        ratio <= most,
    );
}

fn lost_percent(host: &Home, link: &str) -> Result<f64> {
    let health = cmd!(host, "check", link).report();
    Ok(100.0 * health["missing"].as_f64().context("a count")?
        / health["blocks"].as_f64().context("a count")?)
}

pub fn speed() -> Result<()> {
    let lab = Lab::default();
    let file = lab.file(1 << 30);
    let round =
        |_| Ok([time_publish(&lab, &file, "--no-parity")?, time_publish(&lab, &file, "--parity")?]);
    report(
        "publish 1 GiB with parity, against without",
        &(0..ROUNDS).map(round).collect::<Result<Vec<_>>>()?,
        1.6,
    );

    let mut hosts = uneven_ring(&lab);
    // By a member with no node, so that nothing heals it meanwhile.
    let link = field(&cmd!(lab.laptop(&hosts[0]), "publish", file, "--parity").json(), "link");
    let (mut rounds, mut lost) = (Vec::new(), 0.0);
    for _ in 0..ROUNDS {
        rustix::fs::sync();
        let healthy = time_get(&lab, &link, &file)?;
        hosts[1].kill();
        hosts[0].wait_for_ring(1);
        lost = lost_percent(&hosts[0], &link)?;
        rustix::fs::sync();
        rounds.push([healthy, time_get(&lab, &link, &file)?]);
        hosts[1].start(&[]);
        hosts[0].wait_for_ring(2);
    }
    report(&format!("get it with {lost:.0}% of its blocks lost, against none"), &rounds, 2.0);
    Ok(())
}

pub fn memory() -> Result<()> {
    let lab = Lab::default();
    let (mut hosts, file, copy) = (uneven_ring(&lab), lab.file(10 << 30), lab.path());
    let (id, _, publish) = watched(cmd!(lab.laptop(&hosts[0]), "publish", file, "--parity"))?;
    hosts[1].kill();
    hosts[0].wait_for_ring(1);
    let (_, _, get) = watched(cmd!(hosts[0], "get", id, "-o", copy))?;
    discard_copy(&hosts[0], &copy, &file)?;
    let (_, _, repair) = watched(cmd!(hosts[0], "check", id, "--repair"))?;
    let measured = format!(
        "publish {publish:.0}, a get that rebuilds {get:.0}, `check --repair` {repair:.0} MiB"
    );
    row(
        "peak memory with parity, 10 GiB",
        measured,
        "≤ 192 MiB",
        publish.max(get).max(repair) <= 192.0,
    );
    Ok(())
}
