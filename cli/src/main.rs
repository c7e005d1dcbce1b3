//! The `chordfs` command: arguments, output, the node process, HTTP and the mount.

mod access;
mod args;
mod commands;
mod failure;
mod home;
mod http;
mod interrupt;
mod logging;
mod mount;
mod node;
mod output;
mod process;
mod resolve;
mod values;

use anyhow::Result;
use clap::Parser;

use crate::{args::Cli, failure::Failure, home::Home};

/// Disk and hashing work waits for one of these threads, so a flood cannot start more.
const BLOCKING_THREADS: usize = 32;

fn main() {
    let cli = Cli::parse();
    logging::start(&cli);
    let failure = run(cli).err().filter(|error| !failure::is_closed_pipe(error));
    let code = failure.map_or(0, |error| {
        let failure = Failure::of(&error);
        output::to_stderr(&format!("error: {failure}"));
        failure.exit as i32
    });
    std::process::exit(code);
}

fn run(cli: Cli) -> Result<()> {
    process::prepare();
    let home = Home::open(cli.home.clone())?;
    if !cli.command.uses_files_of_caller() {
        home.become_owner()?;
    }
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = runtime.max_blocking_threads(BLOCKING_THREADS).enable_all().build()?;
    let outcome = runtime.block_on(commands::run(cli, home));
    // Nothing that is still running holds data: what was acknowledged is on disk.
    std::mem::forget(runtime);
    outcome
}
