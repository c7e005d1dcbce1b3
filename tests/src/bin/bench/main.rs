//! The benchmarks of `docs/performance.md`, on the release binary. Linux only.
//!
//! They run in a network namespace that has only loopback, so no peer program can reach out.

mod floor;
mod growth;
mod links;
mod measure;
mod nat;
mod network;
mod parity;
mod peers;
mod race;
mod scale;
mod updates;
mod versions;

use std::{os::unix::process::CommandExt, process::Command};

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum};

/// Measures chordfs beside its peers, and prints a Markdown table.
#[derive(Parser)]
struct Cli {
    /// What to measure [default: everything]
    groups: Vec<Group>,
    /// Leave sendme out; it takes long to build
    #[arg(long)]
    no_sendme: bool,
    #[arg(long, hide = true)]
    is_isolated: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Group {
    Large,
    Small,
    Send,
    Capped,
    Delay,
    Ring,
    Nat,
    Uplink,
    Text,
    Updates,
    Republish,
    Versions,
    Token,
    Parity,
    Far,
    Crowd,
    Readers,
    Memory,
    Files,
    Growth,
    Watching,
    Folder,
    Idle,
}

fn main() -> Result<()> {
    let cli = Cli::parse();
    let groups = if cli.groups.is_empty() { Group::value_variants() } else { &cli.groups };
    if !cli.is_isolated {
        ensure!(!cfg!(debug_assertions), "run this with --release");
        let includes = |wanted: &[Group]| groups.iter().any(|group| wanted.contains(group));
        let is_racing = includes(&[Group::Large, Group::Small, Group::Send]);
        if is_racing || includes(&[Group::Uplink, Group::Far, Group::Crowd]) {
            peers::install(is_racing && !cli.no_sendme)?;
        }
        if includes(&[Group::Uplink]) {
            peers::format_1()?;
        }
        let as_root = if rustix::process::geteuid().is_root() { "-n" } else { "-rn" };
        let mut isolated = Command::new("unshare");
        isolated.args([
            as_root,
            "sh",
            "-c",
            "ip link set lo up && exec \"$@\" --is-isolated",
            "sh",
        ]);
        return Err(isolated
            .arg(std::env::current_exe()?)
            .args(std::env::args_os().skip(1))
            .exec()
            .into());
    }
    println!("| Work | Measured | Target | Met |\n|---|---|---|---|");
    groups.iter().try_for_each(|group| match group {
        Group::Large => race::large(!cli.no_sendme),
        Group::Small => race::small(!cli.no_sendme),
        Group::Send if cli.no_sendme => Ok(()),
        Group::Send => race::sending(),
        Group::Capped => network::capped(),
        Group::Delay => network::delay(),
        Group::Ring => network::ring(),
        Group::Nat => nat::all(),
        Group::Uplink => links::uplink(),
        Group::Text => links::text(),
        Group::Updates => updates::fetching(),
        Group::Republish => updates::publishing(),
        Group::Versions => versions::renewal(),
        Group::Token => versions::token(),
        Group::Parity => parity::speed().and_then(|()| parity::memory()),
        Group::Far => links::far(),
        Group::Crowd => links::crowd(),
        Group::Readers => scale::readers(),
        Group::Memory => scale::memory(),
        Group::Files => scale::files(),
        Group::Growth => growth::all(),
        Group::Watching => growth::watching(),
        Group::Folder => updates::watched_folder(),
        Group::Idle => scale::idle(),
    })
}
