//! The programs that chordfs is measured against. Each race gives seconds to publish and to get.

use std::{
    fs,
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use chordfs_tests::lab::{Lab, Run, binary};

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
