//! The `chordfs` command: arguments, output, the node process, HTTP and the mount.

mod access;
mod args;
mod commands;
mod failure;
mod home;
mod http;
mod mount;
mod node;
mod output;
mod process;
mod resolve;
mod values;

use std::io::IsTerminal;

use anyhow::Result;
use clap::Parser;

use tracing::Level;
use tracing_subscriber::{filter::Targets, prelude::*};

use crate::{args::Cli, failure::Failure};

/// Disk and hashing work waits for one of these threads, so a flood cannot start more.
const BLOCKING_THREADS: usize = 32;

fn main() {
    let cli = Cli::parse();
    start_logging(&cli);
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
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = runtime.max_blocking_threads(BLOCKING_THREADS).enable_all().build()?;
    let outcome = runtime.block_on(commands::run(cli));
    // Nothing that is still running holds data: what was acknowledged is on disk.
    std::mem::forget(runtime);
    outcome
}

fn start_logging(cli: &Cli) {
    let (own, others) = match (cli.quiet, cli.verbose) {
        (true, _) => (Level::ERROR, None),
        (_, 0) => (Level::WARN, None),
        (_, 1) => (Level::DEBUG, Some(Level::WARN)),
        _ => (Level::TRACE, Some(Level::DEBUG)),
    };
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr);
    let lines = lines.with_target(cli.verbose > 0).log_internal_errors(false);
    let lines =
        if std::io::stderr().is_terminal() { lines.without_time().boxed() } else { lines.boxed() };
    let targets = Targets::new().with_target("chordfs", own).with_default(others);
    tracing_subscriber::registry().with(lines).with(targets).init();
}
