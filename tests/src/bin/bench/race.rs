//! One source and one receiver, side by side with the peers.

use std::{fs, path::Path};

use anyhow::Result;
use chordfs_tests::{cmd, lab::Lab, trees::small_files};

use crate::{
    floor,
    measure::{median, row, time_get, timed},
    peers,
};

const ROUNDS: usize = 5;

/// Gives the seconds to publish a source, and to get it.
type Racer = fn(&Lab, &Path) -> Result<[f64; 2]>;

pub fn large(with_sendme: bool) -> Result<()> {
    let lab = Lab::default();
    let racers = [chordfs, peers::libtorrent, least_publish, peers::sendme];
    let rounds = race(&lab, &lab.file(1 << 30), &racers[..3 + usize::from(with_sendme)])?;
    against_libtorrent("1 GiB", &rounds, [0.40, 0.75], with_sendme);
    let (measured, ratio) = against_floor(&rounds);
    row("publish, 1 GiB", measured, "≤ 1.2×", ratio <= 1.2);
    Ok(())
}

pub fn small(with_sendme: bool) -> Result<()> {
    let (lab, racers) =
        (Lab::default(), [chordfs, peers::libtorrent, least_publish, peers::sendme]);
    let source = small_files(lab.path(), 20_000)?;
    let rounds = race(&lab, &source, &racers[..3 + usize::from(with_sendme)])?;
    against_libtorrent("20,000 files", &rounds, [0.45, 0.60], with_sendme);
    println!("publish, 20,000 files: {}", against_floor(&rounds).0);
    Ok(())
}

/// From the start of `send` to the friend's last byte.
pub fn sending() -> Result<()> {
    let lab = Lab::default();
    let sources =
        [("1 GiB", lab.file(1 << 30)), ("20,000 files", small_files(lab.path(), 20_000)?)];
    for (what, source) in &sources {
        let time = |racer: Racer| {
            rustix::fs::sync();
            racer(&lab, source).map(|[offer, get]| offer + get)
        };
        let rounds = (0..ROUNDS).map(|_| Ok([time(send)?, time(peers::sendme)?]));
        let rounds = rounds.collect::<Result<Vec<_>>>()?;
        let [own, other] = [0, 1].map(|racer| median(rounds.iter().map(|round| round[racer])));
        let ratio = median(rounds.iter().map(|round| round[0] / round[1]));
        let measured = format!("{own:.2} s, {ratio:.2} of sendme's {other:.2} s");
        row(&format!("send + get, {what}"), measured, "≤ 1.00", ratio <= 1.0);
    }
    Ok(())
}

fn send(lab: &Lab, source: &Path) -> Result<[f64; 2]> {
    let ((_sender, link), offer) = timed(|| {
        let mut sender = cmd!(lab.home(), "send", source, "--quiet").spawn();
        let link = sender.first_line();
        (sender, link)
    });
    Ok([offer, time_get(lab, link.trim(), source)?])
}

fn chordfs(lab: &Lab, source: &Path) -> Result<[f64; 2]> {
    let mut nodes = lab.ring(1, &[]);
    let (link, publish) = timed(|| nodes[0].publish(source));
    let get = time_get(lab, &link, source)?;
    nodes[0].kill();
    fs::remove_dir_all(&nodes[0].path)?;
    Ok([publish, get])
}

/// It gets nothing.
fn least_publish(lab: &Lab, source: &Path) -> Result<[f64; 2]> {
    let copy = lab.path();
    let least = if source.is_dir() { floor::publish_small_files } else { floor::publish };
    let (done, seconds) = timed(|| least(source, &copy));
    done?;
    if copy.is_dir() { fs::remove_dir_all(copy) } else { fs::remove_file(copy) }?;
    Ok([seconds, 0.0])
}

/// The floor is the third racer of each round.
fn against_floor(rounds: &[Vec<[f64; 2]>]) -> (String, f64) {
    let [own, hashing, least] =
        [0, 1, 2].map(|racer| median(rounds.iter().map(|round| round[racer][0])));
    let ratio = median(rounds.iter().map(|round| round[0][0] / round[2][0]));
    let measured = format!(
        "{own:.2} s, {ratio:.2}× the floor's {least:.2} s (libtorrent only hashes, in {hashing:.2} s)"
    );
    (measured, ratio)
}

/// For each round, the seconds of each of the `racers`.
fn race(lab: &Lab, source: &Path, racers: &[Racer]) -> Result<Vec<Vec<[f64; 2]>>> {
    let run = |racer: &Racer| {
        rustix::fs::sync();
        racer(lab, source)
    };
    (0..ROUNDS).map(|_| racers.iter().map(run).collect()).collect()
}

/// The first racer of each round is chordfs, the second is libtorrent, and sendme is the last.
fn against_libtorrent(what: &str, rounds: &[Vec<[f64; 2]>], targets: [f64; 2], with_sendme: bool) {
    for (work, first_step, target) in [("get", 1, targets[0]), ("publish + get", 0, targets[1])] {
        let time = |steps: &[f64; 2]| steps[first_step..].iter().sum::<f64>();
        let seconds = |racer: usize| median(rounds.iter().map(|round| time(&round[racer])));
        let ratio = median(rounds.iter().map(|round| time(&round[0]) / time(&round[1])));
        let mut measured =
            format!("{:.2} s, {ratio:.2} of libtorrent's {:.2} s", seconds(0), seconds(1));
        if with_sendme {
            measured += &format!(" (sendme {:.2} s)", seconds(rounds[0].len() - 1));
        }
        row(&format!("{work}, {what}"), measured, &format!("≤ {target:.2}"), ratio <= target);
    }
}
