//! Renewing everything that belongs to one publication: blocks, signed records and keywords.

use chordfs_blockstore::{Item, offload};
use chordfs_chord::Membership;
use chordfs_fs_layer::{Files, Health, Listing, Root, SearchKey, Words};

use crate::{
    error::Result,
    home::{Home, Publication},
};

const RECORDS_AT_ONCE: usize = 512;

/// Renews the leases of `own`, and counts the copies of its blocks.
pub async fn renew(
    files: &Files,
    home: &Home,
    ring: &Membership,
    own: &Publication,
) -> Result<Health> {
    // Whatever copies there are must be renewed, even if full hosts allow no more.
    let files = &Files::new(files.client().with_min_copies(1));
    // The records are renewed even if this fails.
    let health = files.renew(Root::plain(own.id), own.lease).await;
    let key = own.key();
    let mut records = home.run(move |home| home.records(&key)).await;
    loop {
        let read_batch = move || {
            let batch: Vec<_> = records.by_ref().take(RECORDS_AT_ONCE).map(Item::from).collect();
            (batch, records)
        };
        let batch;
        (batch, records) = offload(read_batch).await;
        if batch.is_empty() {
            break;
        }
        files.client().put(batch, own.lease).await?;
    }
    index(files, home, ring, own).await?;
    Ok(health?)
}

/// Lists `own` under its keywords. Returns those that are too common to take it.
pub async fn index(
    files: &Files,
    home: &Home,
    ring: &Membership,
    own: &Publication,
) -> Result<Vec<String>> {
    if own.keywords.is_empty() {
        return Ok(Vec::new());
    }
    let listing = Listing {
        id: own.id,
        file_name: own.link.file_name.clone(),
        version: own.name().cloned().zip(own.version),
        size: own.bytes,
        is_executable: own.link.is_executable,
    };
    let author = home.run(Home::publisher).await?;
    let words = Words::new(&own.keywords)?;
    let (_records, too_common) =
        files.index(&author, &SearchKey::of(ring), listing, &words, own.lease).await?;
    Ok(too_common)
}
