//! Work on a store that its owner asks for, and the reports of it.

use anyhow::Result;
use chordfs_blockstore::{Server, offload};
use chordfs_fs_layer::{Files, Progress};
use serde::{Deserialize, Serialize};

use super::renewal;
use crate::home::Home;

#[derive(Serialize, Deserialize)]
pub struct Collected {
    pub freed_bytes: u64,
    pub expired: u64,
    pub surplus: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Verified {
    pub items: u64,
    pub bytes: u64,
    pub damaged: u64,
    pub replaced: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Left {
    pub sent_bytes: u64,
    pub short_of_copies: u64,
}

/// What the home publishes is renewed first, in case no node has been running to do that.
pub async fn collect_garbage(home: &Home, server: &Server) -> Result<Collected> {
    let files = Files::new(server.client().clone());
    if let Some(ring) = home.membership()? {
        for publication in home.publications()? {
            let _ = renewal::renew(&files, home, &ring, &publication).await;
        }
    }
    let freed = server.collect_garbage().await?;
    Ok(Collected {
        freed_bytes: freed.bytes,
        expired: freed.expired_items,
        surplus: freed.surplus_items,
    })
}

pub async fn verify(server: &Server, progress: &Progress) -> Result<Verified> {
    progress.set_total(stored_bytes(server).await);
    let found = server.verify(|so_far| progress.set_done(so_far.bytes)).await?;
    Ok(Verified {
        items: found.items,
        bytes: found.bytes,
        damaged: found.damaged,
        replaced: found.replaced,
    })
}

pub async fn hand_over(server: &Server, progress: &Progress) -> Result<Left> {
    progress.set_total(stored_bytes(server).await);
    let done = server.hand_over(|so_far| progress.set_done(so_far.done_bytes)).await?;
    Ok(Left { sent_bytes: done.sent_bytes, short_of_copies: done.short_items })
}

async fn stored_bytes(server: &Server) -> u64 {
    let store = server.store().clone();
    offload(move || store.usage().stored_bytes).await
}
