//! Following the catalogue, so that the node soon renews what other homes with its key publish.

use std::{convert::Infallible, time::Duration};

use chordfs_fs_layer::Secret;
use tokio::time::{Instant, sleep};

use super::state::NodeState;
use crate::{error::Result, report::conflicts, session::directory, text::report};

const POLL_EVERY: Duration = Duration::from_secs(10);
/// The whole catalogue is read this often even if its stamp is unchanged, because a publish may have
/// been killed before it changed the stamp.
const READ_EVERY: Duration = Duration::from_secs(3600);
const RENEW_EVERY: Duration = Duration::from_secs(30 * 86_400);

#[derive(Default)]
struct Follower {
    read_at: Option<Instant>,
    renewed_at: Option<Instant>,
    tended_at: Option<Instant>,
    /// The conflicts that the log has told of.
    conflicts: Vec<String>,
}

pub async fn follow(state: &NodeState) -> Infallible {
    let mut follower = Follower::default();
    loop {
        if let Err(error) = follower.poll(state).await {
            tracing::debug!(error = report(&error), "cannot follow the catalogue");
        }
        sleep(POLL_EVERY).await;
    }
}

impl Follower {
    async fn poll(&mut self, state: &NodeState) -> Result<()> {
        let (ring, files) = (state.membership.clone(), &state.files);
        let Some(catalogue) = state.home.run(|home| home.catalogue_if_any(ring)).await? else {
            return Ok(());
        };
        state.group.add_lease_key(&Secret::of(catalogue.author()).lease_key());
        let is_due = |last: Option<Instant>, period| last.is_none_or(|at| at.elapsed() >= period);
        if !catalogue.sync(files, is_due(self.read_at, READ_EVERY)).await? {
            return Ok(());
        }
        self.read_at = Some(Instant::now());
        let confirmed = catalogue.confirm_all_claims(files).await;
        state.renewals.wake();
        state.health.wake();
        let found = conflicts::describe(catalogue.view().await?.conflicts());
        found
            .iter()
            .filter(|one| !self.conflicts.contains(one))
            .for_each(|one| tracing::warn!("{one}"));
        self.conflicts = found;
        if is_due(self.renewed_at, RENEW_EVERY) {
            catalogue.renew(files).await?;
            self.renewed_at = Some(Instant::now());
        }
        if is_due(self.tended_at, READ_EVERY) {
            if let Err(error) = catalogue.prune_aged(files).await {
                tracing::debug!(%error, "old versions are withdrawn later");
            }
            state.renewals.wake();
            directory::update(&state.home, files, &state.group, &catalogue, None).await?;
            self.tended_at = Some(Instant::now());
        }
        Ok(confirmed?)
    }
}
