//! The command that a mirror runs after each new version.

use std::time::Duration;

use super::sync::MirrorSync;
use crate::{home::Mirror, node::hook, report::health::words, text::report};

/// The mirror takes no further version while its command runs, so that the command sees a folder at rest.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(3600);

pub struct OnUpdate<'a> {
    sync: &'a MirrorSync,
    /// What the verdict knows this command by.
    source: String,
    /// The version for which it has failed. It is not saved, so a restart runs the command again.
    failed_for: Option<String>,
}

impl Drop for OnUpdate<'_> {
    fn drop(&mut self) {
        self.sync.health.set_concern(&self.source, None);
    }
}

impl<'a> OnUpdate<'a> {
    pub fn new(sync: &'a MirrorSync, mirror: &Mirror) -> Self {
        Self { sync, source: format!("command {}", mirror.key()), failed_for: None }
    }

    /// Runs the command of `mirror`, unless it has run for the version that the mirror holds.
    pub async fn run_if_due(&mut self, mirror: &mut Mirror) {
        let Some((command, held)) = mirror.on_update.as_ref().zip(mirror.held) else { return };
        let version = held.version.map(|number| number.to_string()).unwrap_or_default();
        let told = Some(format!("{}@{version}", held.id));
        if told == mirror.told || told == self.failed_for {
            return;
        }
        let name = mirror.name();
        let facts = vec![
            ("CHORDFS_NAME", name.map_or("", |name| name.label.as_str()).into()),
            (
                "CHORDFS_PUBLISHER",
                name.map(|name| name.publisher.to_string()).unwrap_or_default().into(),
            ),
            ("CHORDFS_LABEL", mirror.listed_by.clone().unwrap_or_default().into()),
            ("CHORDFS_VERSION", version.into()),
            ("CHORDFS_ID", held.id.to_string().into()),
            ("CHORDFS_DIR", mirror.to.clone().unwrap_or_default().into()),
        ];
        let outcome = hook::run(command, &self.sync.home, facts, COMMAND_TIMEOUT).await;
        let concern = outcome
            .as_ref()
            .err()
            .map(|error| words::hook_failed(&mirror.full_title(), &report(error)));
        self.sync.health.set_concern(&self.source, concern);
        if outcome.is_err() {
            self.failed_for = told;
            return;
        }
        mirror.told = told;
        let saved = mirror.clone();
        if let Err(error) =
            self.sync.writes.run(&self.sync.home, move |home| home.save_mirror(&saved)).await
        {
            tracing::debug!(error = report(&error), "a restart will run the command again");
        }
    }
}
