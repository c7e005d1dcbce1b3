//! Store maintenance that the owner asks for, and the reports that it produces. The running node
//! does the work. If no node is running, the client does it.

use chordfs_blockstore::{Server, offload};
use chordfs_fs_layer::{Files, Progress};
use serde::{Deserialize, Serialize};

use super::leases::Leases;
use crate::{error::Result, home::Home, text::report};

/// What garbage collection freed.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Collected {
    /// How much less the store takes on disk.
    pub freed_bytes: u64,
    /// How many blocks and records were dropped because their leases had run out.
    pub expired: u64,
    /// How many copies were dropped because enough other hosts have them.
    pub surplus: u64,
    /// The items that are kept only by unowned leases, if the caller asked for that count.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unowned: Option<AtRisk>,
}

/// What garbage collection does about leases that have no owner. These are the leases of
/// release 0.1, and the leases that were guessed when an index was rebuilt. Someone may still want
/// the items that they keep.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum UnownedLeases {
    /// Leaves the unowned leases alone.
    #[default]
    Keep,
    /// Reports what ending the unowned leases would put at risk.
    Count,
    /// Ends the unowned leases. For the next year, repair does not bring this host items that have
    /// only such leases.
    End,
}

/// The items that a host keeps only because of leases that have no owner.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct AtRisk {
    /// How many blocks and records.
    pub items: u64,
    /// Their size.
    pub bytes: u64,
    /// How many of them no other live host has.
    pub last_copies: u64,
}

/// What a check of the whole store found.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Verified {
    /// The blocks and records that were read.
    pub items: u64,
    /// Their size.
    pub bytes: u64,
    /// How many were damaged.
    pub damaged: u64,
    /// How many of those were fetched again from other hosts.
    pub replaced: u64,
}

/// What a node did before it left the ring.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HandedOver {
    /// The bytes that the node sent to other hosts.
    pub sent_bytes: u64,
    /// How many blocks and records will have too few copies, because the remaining hosts cannot
    /// keep them all.
    pub short_of_copies: u64,
}

/// Collects garbage in the store. It first renews what the home publishes, because no node may have
/// been running to renew those leases.
pub(crate) async fn collect_garbage(
    home: &Home,
    server: &Server,
    unowned: UnownedLeases,
    is_offline: bool,
) -> Result<Collected> {
    let files = Files::new(server.client().clone());
    if let Some(ring) = home.run(Home::membership).await? {
        let roster_of = ring.clone();
        let roster = home.run(move |home| home.roster(&roster_of)).await?;
        server.store().void_leases_of(roster.released().iter().map(|member| (*member).into()));
        // If the ring's other hosts cannot be reached, the catalogue cannot be read. Nothing is
        // released either, because a release is repeated only a fixed number of times.
        let is_cut_off = is_offline && !home.run(Home::peers).await?.hosts().is_empty();
        let leases = match is_cut_off {
            true => Leases::load(home, &ring).await?,
            false => Leases::load_current(home, &ring, &files).await?.adopt_old(&files).await?,
        };
        leases.renew_all(&files).await?;
        if !is_cut_off && let Err(error) = leases.release_all(&files).await {
            tracing::warn!("{}", report(&error));
        }
    }
    let mut at_risk = None;
    if unowned != UnownedLeases::Keep {
        let found = server.unowned().await?;
        at_risk =
            Some(AtRisk { items: found.items, bytes: found.bytes, last_copies: found.last_copies });
    }
    if unowned == UnownedLeases::End {
        server.end_unowned_leases().await?;
    }
    let freed = server.collect_garbage().await?;
    Ok(Collected {
        freed_bytes: freed.bytes,
        expired: freed.expired_items,
        surplus: freed.surplus_items,
        unowned: at_risk,
    })
}

pub(crate) async fn verify(server: &Server, progress: &Progress) -> Result<Verified> {
    progress.set_total(stored_bytes(server).await);
    let found = server.verify(|so_far| progress.set_done(so_far.bytes)).await?;
    Ok(Verified {
        items: found.items,
        bytes: found.bytes,
        damaged: found.damaged,
        replaced: found.replaced,
    })
}

pub(crate) async fn hand_over(server: &Server, progress: &Progress) -> Result<HandedOver> {
    progress.set_total(stored_bytes(server).await);
    let done = server.hand_over(|so_far| progress.set_done(so_far.done_bytes)).await?;
    Ok(HandedOver { sent_bytes: done.sent_bytes, short_of_copies: done.short_items })
}

async fn stored_bytes(server: &Server) -> u64 {
    let store = server.store().clone();
    offload(move || store.usage().stored_bytes).await
}
