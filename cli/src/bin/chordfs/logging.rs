//! Where `tracing` events go: plain warnings for a command, and a log for a node.

use std::{fmt, sync::Mutex};

use anyhow::Result;
use chordfs::Home;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::{
    filter::Targets,
    fmt::{FmtContext, FormatEvent, FormatFields, format::Writer, writer::BoxMakeWriter},
    prelude::*,
    registry::LookupSpan,
};

use crate::{
    args::{Cli, Command, ServiceCommand},
    output::fitted,
};

/// Formats an event as `warning: …`, to match a command's `error: …`.
struct Plain;

/// Sets up logging. `RUST_LOG` overrides `-v`, and `--quiet` overrides both.
pub fn start(cli: &Cli, home: &Home) -> Result<()> {
    let is_service = matches!(cli.command, Command::Service(ServiceCommand::Run));
    let (own, others) = match (cli.quiet, cli.verbose) {
        (true, _) => (Level::ERROR, None),
        (_, 0) if is_service => (Level::INFO, None),
        (_, 0) => (Level::WARN, None),
        (_, 1) => (Level::DEBUG, Some(Level::WARN)),
        _ => (Level::TRACE, Some(Level::DEBUG)),
    };
    let writer = match is_service {
        true => BoxMakeWriter::new(Mutex::new(home.open_log()?)),
        false => BoxMakeWriter::new(std::io::stderr),
    };
    let lines = tracing_subscriber::fmt::layer().with_writer(writer).log_internal_errors(false);
    let filter = std::env::var("RUST_LOG").ok().filter(|text| !text.is_empty() && !cli.quiet);
    let filter = filter.map(|text| text.parse::<Targets>());
    let is_detailed = cli.verbose > 0 || matches!(filter, Some(Ok(_)));
    let lines = match is_detailed || is_service || matches!(cli.command, Command::Node(_)) {
        true => lines.with_target(is_detailed).boxed(),
        false => lines.event_format(Plain).boxed(),
    };
    let by_flags = Targets::new().with_target("chordfs", own).with_default(others);
    let targets = filter.as_ref().and_then(|filter| filter.as_ref().ok()).cloned();
    tracing_subscriber::registry().with(lines).with(targets.unwrap_or(by_flags)).init();
    if let Some(Err(error)) = filter {
        tracing::warn!("RUST_LOG is ignored: {error}");
    }
    if is_service {
        std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
    }
    Ok(())
}

impl<S, N> FormatEvent<S, N> for Plain
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut out: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut text = String::new();
        context.format_fields(Writer::new(&mut text), event)?;
        writeln!(out, "warning: {}", fitted(&text))
    }
}
