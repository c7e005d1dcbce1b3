//! The benchmarks of `docs/performance.md`, on the release binary. Linux only.
//!
//! They run in a network namespace that has only loopback, so no peer program can reach out.

mod measure;
mod nat;
mod network;
mod peers;
mod race;
mod scale;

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
    Capped,
    Delay,
    Ring,
    Nat,
    Readers,
    Memory,
    Files,
    Idle,
}

fn main() -> Result<()> {
    let cli = Cli::parse();
    let groups = if cli.groups.is_empty() { Group::value_variants() } else { &cli.groups };
    if !cli.is_isolated {
        ensure!(!cfg!(debug_assertions), "run this with --release");
        if groups.iter().any(|group| matches!(group, Group::Large | Group::Small)) {
            peers::install(!cli.no_sendme)?;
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
        Group::Capped => network::capped(),
        Group::Delay => network::delay(),
        Group::Ring => network::ring(),
        Group::Nat => nat::all(),
        Group::Readers => scale::readers(),
        Group::Memory => scale::memory(),
        Group::Files => scale::files(),
        Group::Idle => scale::idle(),
    })
}
