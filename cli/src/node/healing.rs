//! Using parity to rebuild the blocks of the home's publications and mirrors that the ring has
//! lost.

use std::{collections::BTreeMap, convert::Infallible, time::Duration};

use chordfs_fs_layer::{Error as FileError, Files, Root};
use tokio::time::{Instant, sleep};

use super::state::NodeState;
use crate::{error::Result, text::report, upkeep::leases::Leases};

/// How often to check whether a pass is due. It is also the time that the ring gets to stabilize
/// after hosts have gone, before a pass starts.
const LOOK_EVERY: Duration = Duration::from_secs(10);
const FIRST_PASS_AFTER: Duration = Duration::from_secs(60);
const LONGEST_PAUSE: Duration = Duration::from_secs(86_400);
/// After a pass, the task sleeps this many times as long as the pass took, up to an hour.
const IDLE_TO_BUSY: u32 = 20;

/// Runs a rebuild pass daily. It also runs a pass when so many hosts are away that a block may have
/// lost all its copies, and when the health check has found such a block.
pub async fn run(state: &NodeState) -> Infallible {
    let files = &state.files;
    let replicas = usize::from(files.client().replicas());
    let (mut due, mut retry, mut absent) = (Instant::now() + FIRST_PASS_AFTER, FIRST_PASS_AFTER, 0);
    let mut needs_rebuilding = false;
    loop {
        sleep(LOOK_EVERY).await;
        let were_absent = std::mem::replace(&mut absent, state.absentees.all().len());
        let needed_rebuilding =
            std::mem::replace(&mut needs_rebuilding, state.health.needs_rebuilding());
        if (absent > were_absent && absent >= replicas) || (needs_rebuilding && !needed_rebuilding)
        {
            (due, retry) = (due.min(Instant::now() + LOOK_EVERY), LOOK_EVERY);
        }
        if Instant::now() < due {
            continue;
        }
        let started = Instant::now();
        let is_whole = heal(state, files).await.unwrap_or_else(|error| {
            tracing::debug!(error = report(&error), "cannot rebuild from parity");
            false
        });
        retry = if is_whole { FIRST_PASS_AFTER } else { (retry * 2).min(LONGEST_PAUSE) };
        due = Instant::now() + if is_whole { LONGEST_PAUSE } else { retry };
        sleep((started.elapsed() * IDLE_TO_BUSY).min(LONGEST_PAUSE / 24)).await;
    }
}

/// Runs one rebuild pass. Returns true if afterwards no content with parity lacks a block.
async fn heal(state: &NodeState, files: &Files) -> Result<bool> {
    let (leases, mut is_whole) = (Leases::load(&state.home, &state.membership).await?, true);
    let mut by_series = BTreeMap::<_, Vec<_>>::new();
    leases
        .with_parity()
        .into_iter()
        .for_each(|(series, id)| by_series.entry(series).or_default().push(id));
    for (series, ids) in by_series {
        let lease_sets = &leases.wanted[&series];
        // Renew first, because a renewal also restores lost records, which are needed to find the
        // parity.
        let copies = leases.ledger.renew(files, &series, lease_sets).await?;
        for id in ids.into_iter().filter(|id| copies.get(id) == Some(&0)) {
            let lessee = leases.ledger.lessee_for(&series, lease_sets[&id]).await?;
            let files = Files::new(files.client().on_behalf_of(lessee));
            match files.tree(Root::plain(id)).repair(None, lease_sets[&id].lease).await {
                Ok(health) if health.missing == 0 => {
                    tracing::info!(%id, blocks = health.rebuilt, "rebuilt from parity")
                }
                Ok(_) | Err(FileError::NotFound(_)) => is_whole = false,
                Err(error) => return Err(error.into()),
            }
        }
    }
    Ok(is_whole)
}
