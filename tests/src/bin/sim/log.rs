//! The logs of all simulated hosts, on stderr, if `RUST_LOG` asks for them.

use std::{fmt, sync::OnceLock};

use anyhow::{Context, Result};
use tokio::time::Instant;
use tracing_subscriber::{filter::Targets, fmt::format::Writer, prelude::*};

pub fn start() -> Result<()> {
    let Ok(filter) = std::env::var("RUST_LOG") else { return Ok(()) };
    let filter: Targets = filter.parse().context("RUST_LOG is no filter")?;
    let timer: fn(&mut Writer<'_>) -> fmt::Result = simulated_seconds;
    let lines = tracing_subscriber::fmt::layer().with_timer(timer).with_writer(std::io::stderr);
    tracing_subscriber::registry().with(lines).with(filter).init();
    Ok(())
}

/// Since the first line.
fn simulated_seconds(out: &mut Writer<'_>) -> fmt::Result {
    static FIRST: OnceLock<Instant> = OnceLock::new();
    write!(out, "{:9.3}", FIRST.get_or_init(Instant::now).elapsed().as_secs_f64())
}
