//! Logging changes in a node's health verdict, and reporting them to the `on-health` command.

use std::{collections::BTreeSet, convert::Infallible, io, time::Duration};

use chordfs_fs_layer::Level;
use tokio::time::{Instant, sleep};

use super::{hook, state::NodeState};
use crate::{report::health::Verdict, text::report};

/// Holds the level that was last reported, so that a restart does not report the same level again.
const TOLD_FILE: &str = "health-told.json";
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// A level is reported only after it has lasted this long, so that a host which is leaving in an
/// orderly way raises no alarm.
const STEADY_FOR: Duration = Duration::from_secs(3);
/// The level `unknown` must last longer before it is reported, because it usually means only that
/// copies are still being counted.
const UNKNOWN_FOR: Duration = Duration::from_secs(45);
/// A node that has just started has yet to find the other hosts. So for this long after the start,
/// nothing is reported unless the level has reached `ok`.
const START_GRACE: Duration = Duration::from_secs(15);
const COMMAND_TIMEOUT: Duration = Duration::from_secs(60);
/// Operating systems limit the length of an environment variable.
const MAX_REASONS_LEN: usize = 16 << 10;

pub async fn run(state: &NodeState) -> Infallible {
    let mut told: Option<Level> =
        state.home.run(|home| home.read_json(TOLD_FILE)).await.ok().flatten();
    let knew_others = state.group.roster().members().flat_map(|member| &member.hosts).count() > 1;
    let (started, mut logged) = (Instant::now(), BTreeSet::new());
    let (mut present, mut has_been_ok) = ((Level::Unknown, started), false);
    loop {
        sleep(LOOK_EVERY).await;
        let verdict = state.health.verdict();
        if verdict.level != present.0 {
            present = (verdict.level, Instant::now());
        }
        let patience = if verdict.level == Level::Unknown { UNKNOWN_FOR } else { STEADY_FOR };
        has_been_ok |= verdict.level == Level::Ok;
        let is_starting = knew_others && !has_been_ok && started.elapsed() < START_GRACE;
        if present.1.elapsed() < patience || is_starting {
            continue;
        }
        log(&verdict, &mut logged);
        if told.replace(verdict.level) == Some(verdict.level) {
            continue;
        }
        let settings = state.settings();
        let Some(command) = settings.on_health() else { continue };
        if let Err(error) = run_command(command, state, &verdict).await {
            tracing::warn!("the --on-health command failed: {error}");
        }
        if let Err(error) =
            state.home.run(move |home| home.write_json(TOLD_FILE, &verdict.level)).await
        {
            tracing::debug!(error = report(&error), "a restart will tell the same level again");
        }
    }
}

/// Logs each reason once for as long as it holds.
fn log(verdict: &Verdict, logged: &mut BTreeSet<String>) {
    if verdict.reasons.is_empty() && !logged.is_empty() {
        tracing::warn!("health is ok again");
    }
    // Skip `unknown` reasons if the verdict is worse, because an unfinished count is then not worth
    // a warning.
    let reasons = verdict
        .reasons
        .iter()
        .filter(|one| one.level != Level::Unknown || verdict.level == Level::Unknown);
    for reason in reasons.clone().filter(|reason| !logged.contains(&reason.key())) {
        tracing::warn!("health is {}: {}. {}", verdict.level, reason.message, reason.advice);
    }
    *logged = reasons.map(|reason| reason.key()).collect();
}

async fn run_command(command: &str, state: &NodeState, verdict: &Verdict) -> io::Result<()> {
    let lines =
        verdict.reasons.iter().map(|reason| format!("{}. {}.\n", reason.message, reason.advice));
    let mut reasons: String = lines.collect();
    reasons.truncate(reasons.floor_char_boundary(MAX_REASONS_LEN));
    let facts = vec![
        ("CHORDFS_HEALTH", verdict.level.to_string().into()),
        ("CHORDFS_HEALTH_REASONS", reasons.into()),
    ];
    hook::run(command, &state.home, facts, COMMAND_TIMEOUT).await
}
