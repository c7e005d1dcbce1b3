//! Maintenance of a store that its owner asks for, and the reports of it. The running node does
//! it, or else the client.

use chordfs_blockstore::{Server, offload};
use chordfs_fs_layer::{Files, KeptContent, Progress};
use serde::{Deserialize, Serialize};

use super::leases::Leases;
use crate::{error::Result, home::Home, text::report};

/// What garbage collection freed.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Collected {
    /// How much less the store takes on disk.
    pub freed_bytes: u64,
    /// Blocks and records whose leases had run out.
    pub expired: u64,
    /// Copies that enough other hosts have.
    pub surplus: u64,
    /// What has only leases that are nobody's, if that was asked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unowned: Option<AtRisk>,
}

/// What garbage collection does about leases that are nobody's: those of format 1, and those that a
/// rebuilt index has guessed. Someone may still want what they keep.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum UnownedLeases {
    /// Nothing.
    #[default]
    Keep,
    /// It tells what ending them would put at risk.
    Count,
    /// It ends them, and for a year repair brings no such items to this host.
    End,
}

/// What a host keeps only for leases that are nobody's.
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
    /// What it sent to other hosts.
    pub sent_bytes: u64,
    /// The blocks and records of which the remaining hosts cannot keep every copy.
    pub short_of_copies: u64,
}

/// What the home publishes is renewed first, in case no node has been running to do that.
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
        let leases = Leases::load(home, &ring).await?;
        leases.renew_all(&files).await?;
        // A release that reaches no other host would only use up its repeats.
        let is_cut_off = is_offline && !home.run(Home::peers).await?.hosts().is_empty();
        if !is_cut_off && let Err(error) = leases.release(&files).await {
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
