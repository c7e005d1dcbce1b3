//! Thin uplinks and long paths, on the kernel's TCP in namespaces.

use std::{
    fs,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use chordfs_tests::{
    cmd,
    lab::{Home, Lab, field},
    namespaces::Internet,
};
use rustix::process::Signal;

use crate::{
    measure::{MIB, discard_copy, median, memory, row, timed, watched},
    nat::internet,
    peers::{self, Swarm},
};

const HOSTS: [&str; 5] = ["a", "b", "c", "d", "e"];
const UPLINK_MBIT: u32 = 20;
const FAR_MBIT: u32 = 100;
const ONE_WAY_MS: u32 = 40;

fn ring(lab: &Lab, net: &mut Internet, names: &[&str]) -> Vec<Home> {
    let mut hosts = vec![net.public(lab, names[0])];
    hosts[0].start(&[]);
    for name in &names[1..] {
        hosts.push(net.public(lab, name).joined(&hosts[0]));
    }
    hosts[0].wait_for_ring(names.len());
    hosts
}

fn seconds_at(mbit: u32, bytes: f64) -> f64 {
    bytes * 8.0 / f64::from(mbit) / 1e6
}

pub fn uplink() -> Result<()> {
    const LEN: u64 = 32 << 20;
    let (lab, mut net) = (Lab::default(), internet()?);
    let hosts = ring(&lab, &mut net, &HOSTS);
    let (laptop, fast) = (net.public(&lab, "l"), net.public(&lab, "f"));
    // Format 1 refuses a home in which this release has published.
    let mut fast_of_format_1 = net.home_on(&lab, "f");
    fast_of_format_1.program = peers::format_1()?;
    for member in [&laptop, &fast, &fast_of_format_1] {
        cmd!(member, "join", hosts[0].invite()).bytes();
    }
    net.shape_uplink("l", UPLINK_MBIT);
    let measure = |work: &dyn Fn(&Path) -> Result<f64>| {
        let (file, before) = (lab.file(LEN), net.sent_bytes("l"));
        let time = work(&file)? / seconds_at(UPLINK_MBIT, LEN as f64);
        anyhow::Ok(((net.sent_bytes("l") - before) as f64 / LEN as f64, time))
    };
    let publish = |file: &Path| {
        let (line, seconds, peak) = watched(cmd!(laptop, "publish", file, "--json"))?;
        ensure!(line.contains(r#""copies":3"#) && peak <= 128.0, "{line}, {peak} MiB");
        Ok(seconds)
    };
    let seed = |file: &Path| {
        let seconds = Swarm::seeded_by(&lab, &net, &["l"], file)?.fetch_on(&HOSTS[..3])?;
        Ok(seconds.into_iter().fold(0.0, f64::max))
    };
    let show = |(bytes, time): (f64, f64)| {
        format!("{bytes:.2}× the bytes, {time:.2}× the time of one copy")
    };
    let (torrent, (bytes, time)) = (measure(&seed)?, measure(&publish)?);
    row(
        "publish 32 MiB to 5 hosts over a 20 Mbit/s uplink",
        format!(
            "{} (libtorrent to 3 peers: {:.2}×, {:.2}×)",
            show((bytes, time)),
            torrent.0,
            torrent.1
        ),
        "≤ 1.15×, ≤ 1.25×",
        bytes <= 1.15 && time <= 1.25,
    );
    HOSTS.iter().for_each(|name| net.shape_uplink(name, UPLINK_MBIT));
    let (bytes, time) = measure(&publish)?;
    row(
        "the same, and the hosts have such uplinks too",
        show((bytes, time)),
        "≤ 1.15× the bytes",
        bytes <= 1.15,
    );

    for (mbit, len, rounds) in [(1000, 128 << 20, 7), (100, LEN, 3)] {
        net.shape_uplink("f", mbit);
        let round = |_| {
            let [new, old] = [&fast, &fast_of_format_1].map(|home| {
                let file = lab.file(len);
                rustix::fs::sync();
                timed(|| home.publish(&file)).1
            });
            new / old
        };
        let ratio = median((0..rounds).map(round));
        let work = format!("publish {} MiB at {mbit} Mbit/s to those hosts", len >> 20);
        row(&work, format!("{ratio:.2} of format 1's time"), "≤ 1.00", ratio <= 1.0);
    }
    Ok(())
}

/// The bytes on the wire for a folder of text, with all headers.
pub fn text() -> Result<()> {
    let (lab, mut net, source) = (Lab::default(), internet()?, Path::new("/usr/include"));
    let hosts = ring(&lab, &mut net, &HOSTS[..3]);
    let (laptop, reader, copy) = (net.public(&lab, "l"), net.public(&lab, "x"), lab.path());
    cmd!(laptop, "join", hosts[0].invite()).bytes();
    HOSTS[..3]
        .iter()
        .chain(&["l"])
        .for_each(|name| net.shape_uplink(name, if *name == "l" { UPLINK_MBIT } else { FAR_MBIT }));
    let published = cmd!(laptop, "publish", source).json();
    cmd!(reader, "get", field(&published, "link"), "-o", copy).bytes();
    discard_copy(&reader, &copy, source)?;
    let received: f64 = net.sh("x", "awk '$1 == \"eth0:\" { print $2 }' /proc/net/dev").parse()?;
    let distinct = published["new_bytes"].as_f64().unwrap_or_default();
    let [up, down] = [net.sent_bytes("l") as f64, received].map(|bytes| bytes / distinct);
    let measured = format!("{up:.2} up and {down:.2} down, of {:.0} MiB", distinct / MIB);
    row(
        "`/usr/include` over thin links, in bytes for each distinct byte",
        measured,
        "≤ 0.35",
        up.max(down) <= 0.35,
    );
    Ok(())
}

pub fn far() -> Result<()> {
    let (lab, mut net) = (Lab::default(), internet()?);
    let hosts = ring(&lab, &mut net, &HOSTS);
    let reader = net.public(&lab, "x");
    let _path = net.lengthen(&lab, "x", ONE_WAY_MS, FAR_MBIT);
    let get = |link: &str, original: &Path| {
        let copy = lab.path();
        let (_, seconds) = timed(|| cmd!(reader, "get", link, "-o", copy).bytes());
        discard_copy(&reader, &copy, original).map(|()| seconds)
    };

    let small = |_| {
        let file = lab.file(1000);
        get(&hosts[0].publish(&file), &file)
    };
    let trips =
        median((0..9).map(small).collect::<Result<Vec<_>>>()?) * 500.0 / f64::from(ONE_WAY_MS);
    row(
        "get 1 kB by link over an 80 ms round trip, whole process",
        format!("{trips:.1} round trips"),
        "≤ 5",
        trips <= 5.0,
    );

    for (what, source, least) in
        [("64 MiB", lab.file(64 << 20), 85.0), ("`/usr/include`", "/usr/include".into(), 85.0)]
    {
        let published = cmd!(hosts[0], "publish", source).json();
        let distinct = published["new_bytes"].as_f64().unwrap_or_default();
        let share = |seconds: f64| seconds_at(FAR_MBIT, distinct) / seconds * 100.0;
        let served = || hosts.iter().map(|host| host.count("served_bytes") as f64).sum::<f64>();
        let before = served();
        let gets = (0..3).map(|_| get(&field(&published, "link"), &source));
        let percent = share(median(gets.collect::<Result<Vec<_>>>()?));
        let fetched = (served() - before) / 3.0 / distinct;
        let torrent =
            share(Swarm::seeded_by(&lab, &net, &HOSTS[..3], &source)?.fetch_on(&["x"])?[0]);
        let measured = format!(
            "{percent:.0}% of the link for its {:.0} MiB of distinct blocks, fetched {fetched:.2} times (libtorrent {torrent:.0}%)",
            distinct / MIB
        );
        row(
            &format!("get {what} on that path at 100 Mbit/s"),
            measured,
            &format!("≥ {least}%"),
            percent >= least,
        );
    }
    mounted(&lab, &hosts[0], &reader)
}

fn mounted(lab: &Lab, host: &Home, reader: &Home) -> Result<()> {
    let (folder, dir) = (lab.folder(&[]), lab.folder(&[]));
    let mut names: Vec<_> = (0..200).map(|number| format!("f{number}")).collect();
    for (name, len) in names.iter().zip((1000..).step_by(50)) {
        fs::rename(lab.file(len), folder.join(name))?;
    }
    let mut mount = cmd!(reader, "mount", host.publish(&folder), dir).spawn();
    // The command has mounts of its own.
    let seen = format!("/proc/{}/root{}", mount.0.id(), mount.first_line());
    fastrand::shuffle(&mut names);
    let start = Instant::now();
    for name in &names {
        ensure!(
            fs::read(Path::new(&seen).join(name))? == fs::read(folder.join(name))?,
            "{name} differs"
        );
    }
    let seconds = start.elapsed().as_secs_f64();
    mount.signal(Signal::TERM);
    row(
        "read 200 small files of one folder in a mount, in random order, on that path",
        format!("{seconds:.1} s"),
        "≤ 3 s",
        seconds <= 3.0,
    );
    Ok(())
}

pub fn crowd() -> Result<()> {
    let (lab, mut net) = (Lab::default(), internet()?);
    let (hosts, file) = (ring(&lab, &mut net, &HOSTS[..3]), lab.file(256 << 20));
    let link = hosts[0].publish(&file);
    let names: Vec<_> = (0..20).map(|number| format!("x{number}")).collect();
    let names: Vec<_> = names.iter().map(String::as_str).collect();
    let readers: Vec<_> = names.iter().map(|name| (net.public(&lab, name), lab.path())).collect();
    HOSTS[..3].iter().chain(&names).for_each(|name| net.shape_uplink(name, UPLINK_MBIT));
    let start = Instant::now();
    let mut gets: Vec<_> = readers
        .iter()
        .map(|(reader, copy)| cmd!(reader, "get", link, "-o", copy).spawn())
        .collect();
    let mut peak = 0.0f64;
    while let Some(last) = gets.last_mut() {
        match last.0.try_wait()? {
            Some(status) => ensure!(gets.pop().is_some() && status.success(), "a get failed"),
            None => std::thread::sleep(Duration::from_millis(100)),
        }
        peak = gets.iter().flat_map(|get| memory(get, "VmHWM")).fold(peak, f64::max);
    }
    let seconds = start.elapsed().as_secs_f64();
    readers.iter().try_for_each(|(reader, copy)| discard_copy(reader, copy, &file))?;
    let torrent = Swarm::seeded_by(&lab, &net, &HOSTS[..3], &file)?.fetch_on(&names)?;
    let torrent = torrent.into_iter().fold(0.0, f64::max);
    let measured =
        format!("{seconds:.0} s, {:.2} of libtorrent's {torrent:.0} s", seconds / torrent);
    row(
        "20 strangers get 256 MiB at once from 3 hosts, all at 20 Mbit/s up",
        measured,
        "≤ 1.00",
        seconds <= torrent,
    );
    row("the peak memory of any of them", format!("{peak:.0} MiB"), "≤ 128 MiB", peak <= 128.0);
    Ok(())
}
