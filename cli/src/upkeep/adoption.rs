//! Moves what a home has published with an earlier release into the catalogue.
//!
//! The content is leased anew under the publisher key before the home's own leases on it end. A
//! publication's old file stays until then, so the move can be killed at any point and run again.

use std::collections::{BTreeMap, BTreeSet};

use chordfs_blockstore::offload;
use chordfs_fs_layer::{Catalogue, Files, Handover, Publication, publication::former_name};

use crate::{error::Result, home::Home};

const RECORDS_AT_ONCE: usize = 1 << 14;

/// Enters the old publications in the catalogue, and returns them. Without `files` only the home's
/// copy gets them. This is quick, because it reads no content.
pub async fn enter(
    home: &Home,
    catalogue: &Catalogue,
    files: Option<&Files>,
) -> Result<Vec<Publication>> {
    let (old, view) = (home.run(Home::old_publications).await?, catalogue.view().await?);
    let has_news = !old.iter().all(|own| view.knows(own)) || catalogue.has_other_keys().await?;
    if has_news {
        if let Some(files) = files {
            catalogue.sync(files, true).await?;
        }
        catalogue.adopt(old.clone()).await?;
        if let Some(files) = files {
            catalogue.sync(files, true).await?;
            catalogue.renew(files).await?;
        }
    }
    Ok(old)
}

/// Does the whole move. The home's old leases are marked, so that its next release ends them.
pub async fn complete(home: &Home, catalogue: &Catalogue, files: &Files) -> Result<()> {
    let mut by_series = BTreeMap::<_, Vec<_>>::new();
    for own in enter(home, catalogue, Some(files)).await? {
        by_series.entry(own.series()).or_default().push(own);
    }
    let mut ended = BTreeSet::new();
    let take_over = async {
        for (series, old) in by_series {
            let mut has_records = true;
            for own in &old {
                has_records &= adopt_records(home, catalogue, own).await?;
            }
            let handovers = catalogue.take_over(files, &old, has_records).await?;
            let ids_with = |wanted: fn(Handover) -> bool| {
                let chosen = old.iter().zip(&handovers).filter(|(_, handover)| wanted(**handover));
                chosen.map(|(own, _)| own.id).collect::<BTreeSet<_>>()
            };
            // Versions with the same content share their leases, so all of them must be done.
            let done = &ids_with(|it| it == Handover::Done) - &ids_with(|it| it != Handover::Done);
            let moved = old
                .into_iter()
                .zip(handovers)
                .filter(|(_, handover)| *handover != Handover::Waiting);
            let moved: Vec<_> = moved.map(|(own, _)| own).collect();
            home.run(move |home| moved.iter().try_for_each(|own| home.remove_old_publication(own)))
                .await?;
            ended.extend(done.into_iter().map(|id| (former_name(&series).to_owned(), id)));
        }
        Result::<_>::Ok(())
    };
    let outcome = take_over.await;
    if !ended.is_empty() {
        let is_ended = move |series: &str, id| ended.contains(&(series.into(), id));
        catalogue.ledger().end(&BTreeMap::new(), is_ended).await?;
    }
    outcome
}

/// Gives the ledger the records that release 0.1 saved for `own`. Returns whether it saved any.
async fn adopt_records(home: &Home, catalogue: &Catalogue, own: &Publication) -> Result<bool> {
    let publication = own.clone();
    let Some(mut records) = home.run(move |home| home.old_records(&publication)).await else {
        return Ok(false);
    };
    loop {
        let batch: Vec<_>;
        (batch, records) =
            offload(move || (records.by_ref().take(RECORDS_AT_ONCE).collect(), records)).await;
        if batch.is_empty() {
            return Ok(true);
        }
        catalogue.adopt_records(own, &batch).await?;
    }
}
