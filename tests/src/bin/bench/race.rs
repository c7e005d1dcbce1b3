//! One source and one receiver, side by side with the peers.

use std::{fs, path::Path};

use anyhow::Result;
use chordfs_tests::{cmd, lab::Lab, trees::small_files};

use crate::{
    measure::{median, row, time_get, timed},
    peers,
};

const ROUNDS: usize = 5;

pub fn large(with_sendme: bool) -> Result<()> {
    let lab = Lab::default();
    race(&lab, "1 GiB", &lab.file(1 << 30), [0.45, 0.85], with_sendme)
}

pub fn small(with_sendme: bool) -> Result<()> {
    let lab = Lab::default();
    race(&lab, "20,000 files", &small_files(lab.path(), 20_000)?, [0.5, 0.65], with_sendme)
}

/// From the start of `send` to the friend's last byte.
pub fn sending() -> Result<()> {
    let lab = Lab::default();
    let sources =
        [("1 GiB", lab.file(1 << 30)), ("20,000 files", small_files(lab.path(), 20_000)?)];
    for (what, source) in &sources {
        let time = |racer: fn(&Lab, &Path) -> Result<[f64; 2]>| {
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

fn race(lab: &Lab, what: &str, source: &Path, targets: [f64; 2], with_sendme: bool) -> Result<()> {
    let racers = [chordfs, peers::libtorrent, peers::sendme];
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let times = racers[..2 + usize::from(with_sendme)].iter().map(|racer| {
            rustix::fs::sync();
            racer(lab, source).map(|[publish, get]| [get, publish + get])
        });
        rounds.push(times.collect::<Result<Vec<_>>>()?);
    }
    for (nth, work) in ["get", "publish + get"].into_iter().enumerate() {
        let seconds = |racer: usize| median(rounds.iter().map(|round| round[racer][nth]));
        let ratio = median(rounds.iter().map(|round| round[0][nth] / round[1][nth]));
        let mut measured =
            format!("{:.2} s, {ratio:.2} of libtorrent's {:.2} s", seconds(0), seconds(1));
        if with_sendme {
            measured += &format!(" (sendme {:.2} s)", seconds(2));
        }
        row(
            &format!("{work}, {what}"),
            measured,
            &format!("≤ {:.2}", targets[nth]),
            ratio <= targets[nth],
        );
    }
    Ok(())
}
