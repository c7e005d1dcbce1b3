//! The programs that chordfs is measured against. Each race gives seconds to publish and to get.

use std::{
    fs,
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use chordfs_tests::{
    lab::{Lab, Run, Running, binary},
    namespaces::Internet,
};

use crate::measure::timed;

fn installed(path: &str) -> PathBuf {
    binary().with_file_name("bench-peers").join(path)
}

pub fn install(with_sendme: bool) -> Result<()> {
    let run = |command: &mut Command| {
        ensure!(command.stdout(std::io::stderr()).status()?.success(), "{command:?} failed");
        Ok(())
    };
    if !installed("python/libtorrent").exists() {
        run(Command::new("python3")
            .args(["-m", "pip", "install", "libtorrent", "--target"])
            .arg(installed("python")))?;
    }
    if with_sendme && !installed("bin/sendme").exists() {
        run(Command::new("cargo")
            .args(["install", "--locked", "sendme", "--root"])
            .arg(installed("")))?;
    }
    Ok(())
}

/// The binary of format 1, which is built from this repository's history.
pub fn format_1() -> Result<PathBuf> {
    let (binary, source) = (installed("format-1/bin/chordfs"), installed("format-1/source"));
    if !binary.exists() {
        fs::create_dir_all(&source)?;
        let script = r#"git -C "$0/.." archive 0c88fec | tar -x && cargo install --locked --path cli --root .."#;
        let mut build = Command::new("sh");
        build.args(["-c", script, env!("CARGO_MANIFEST_DIR")]).current_dir(source);
        ensure!(build.status()?.success(), "format 1 does not build");
    }
    Ok(binary)
}

/// libtorrent peers on the machines of an [`Internet`], which share one file or folder.
pub struct Swarm<'a> {
    lab: &'a Lab,
    net: &'a Internet,
    torrent: PathBuf,
    seeds: Vec<(String, Running)>,
}

impl<'a> Swarm<'a> {
    pub fn seeded_by(
        lab: &'a Lab,
        net: &'a Internet,
        machines: &[&str],
        source: &Path,
    ) -> Result<Self> {
        let mut swarm = Self { lab, net, torrent: lab.path(), seeds: Vec::new() };
        for name in machines {
            let mut seed = swarm.peer(name, &format!("seed {}", source.display()));
            seconds_of(&mut seed)?;
            swarm.seeds.push((swarm.addr(name), seed));
        }
        Ok(swarm)
    }

    /// Has all of `machines` fetch at once, from the seeds and each other. Returns their seconds.
    pub fn fetch_on(&self, machines: &[&str]) -> Result<Vec<f64>> {
        let mut peers: Vec<_> = self.seeds.iter().map(|(addr, _)| addr.clone()).collect();
        peers.extend(machines.iter().map(|name| self.addr(name)));
        let get = |name: &&str| {
            self.peer(name, &format!("get {} {}", self.lab.path().display(), peers.join(" ")))
        };
        machines.iter().map(get).collect::<Vec<_>>().iter_mut().map(seconds_of).collect()
    }

    fn peer(&self, name: &str, arguments: &str) -> Running {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/bench/libtorrent_peer.py");
        let (addr, torrent) = (self.addr(name), self.torrent.display());
        let mut run = self
            .net
            .command(name, &format!("exec python3 -B '{script}' {addr} {torrent} {arguments}"));
        run.0.env("PYTHONPATH", installed("python")).stderr(Stdio::inherit());
        run.spawn()
    }

    fn addr(&self, name: &str) -> String {
        self.net.sh(name, "ip -4 -br addr show eth0 | grep -o '[0-9.]*/' | tr -d /")
    }
}

fn seconds_of(peer: &mut Running) -> Result<f64> {
    let mut line = String::new();
    BufReader::new(peer.0.stdout.as_mut().context("no output")?).read_line(&mut line)?;
    line.trim().parse().context("libtorrent failed")
}

/// The bytes that rsync's two ends exchange to bring `copy` up to `source`.
pub fn rsync(source: &Path, copy: &Path) -> Result<f64> {
    let mut rsync = Command::new("rsync");
    let source = if source.is_dir() { source.join("") } else { source.into() };
    rsync
        .args(["-a", "--no-whole-file", "--delete", "--stats", "--no-human-readable"])
        .arg(source)
        .arg(copy);
    let stats = Run::of(rsync).text();
    let counts =
        stats.lines().filter_map(|line| line.strip_prefix("Total bytes ")?.rsplit(' ').next());
    counts.map(|count| Ok(count.parse::<f64>()?)).sum()
}

pub fn libtorrent(lab: &Lab, source: &Path) -> Result<[f64; 2]> {
    let (mut python, copy) = (Command::new("python3"), lab.path());
    python
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/bench/libtorrent_race.py"))
        .arg(source)
        .arg(&copy);
    python.env("PYTHONPATH", installed("python"));
    let printed = Run::of(python).text();
    fs::remove_dir_all(copy)?;
    let (publish, get) = printed.split_once(' ').context("no times")?;
    Ok([publish.parse()?, get.parse()?])
}

pub fn sendme(lab: &Lab, source: &Path) -> Result<[f64; 2]> {
    let scratch = lab.folder(&[]);
    let sendme = |verb| {
        let mut command = Command::new(installed("bin/sendme"));
        command
            .args([
                verb,
                "--relay",
                "disabled",
                "--no-progress",
                "--magic-ipv4-addr",
                "127.0.0.1:0",
            ])
            .current_dir(&scratch);
        Run::of(command)
    };
    let mut send = sendme("send");
    send.0.args(["--ticket-type", "addresses"]).arg(source).stderr(Stdio::null());
    let mut sender = send.spawn();
    let mut lines =
        BufReader::new(sender.0.stdout.take().context("no output")?).lines().map_while(Result::ok);
    let (ticket, publish) =
        timed(|| lines.find_map(|line| Some(line.strip_prefix("sendme receive ")?.to_owned())));
    let mut receive = sendme("receive");
    receive.0.arg(ticket.context("sendme printed no ticket")?);
    let (_, get) = timed(|| receive.bytes());
    drop(sender);
    fs::remove_dir_all(&scratch)?;
    Ok([publish, get])
}
