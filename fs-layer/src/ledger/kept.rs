//! Releases the leases that a home owns, while its other processes may be taking leases.

use std::fmt::Display;

use chordfs_blockstore::{BlockHash, Released};

use super::{Agenda, Ledger, Wanted, shared::is_shared};
use crate::{Error, Files};

/// A snapshot of the content that a home keeps alive, together with the home's ledger.
pub trait KeptContent: Sized + Send + Sync {
    /// Why the home's lists could not be read.
    type Error: From<Error> + Display + Send;

    /// The home's ledger.
    fn ledger(&self) -> &Ledger;

    /// The publications and mirrors that the home had when the snapshot was taken.
    fn wanted(&self) -> &Wanted;

    /// Takes a fresh snapshot of the same home.
    fn reload(&self) -> impl Future<Output = Result<Self, Self::Error>> + Send;

    /// Adds to the ledger, and renews, the wanted lease sets that `agenda` reports as
    /// [unlisted](Agenda::unlisted).
    fn list_missing(&self, files: &Files, agenda: &Agenda) -> impl Future<Output = ()> + Send;

    /// Ends the leases of the lease sets that are `chosen` and not wanted, and any other leases
    /// that are due to be ended.
    fn end(
        &self,
        files: &Files,
        chosen: impl Fn(&str, BlockHash) -> bool + Send + 'static,
    ) -> impl Future<Output = Result<Released, Self::Error>> + Send {
        async move {
            self.ledger().end(self.wanted(), chosen).await?;
            self.release(files).await
        }
    }

    /// Ends the leases that are due to be ended.
    fn release(&self, files: &Files) -> impl Future<Output = Result<Released, Self::Error>> + Send {
        async move {
            // A mirror that finished after this snapshot was taken looked unwanted, so its lease
            // set may have been marked as ended. Listing the lease set again undoes that.
            let now = self.reload().await?;
            if now.wanted() != self.wanted() {
                now.list_missing(files, &own_agenda(&now).await?).await;
            }
            match release_once(&now, files).await {
                // The ledger forgets a series that it finds damaged, so a retry lists that series
                // again.
                Err(Error::Io { .. }) => Ok(release_once(&now, files).await?),
                released => Ok(released?),
            }
        }
    }
}

async fn release_once(kept: &impl KeptContent, files: &Files) -> Result<Released, Error> {
    let agenda = own_agenda(kept).await?;
    if agenda.release.is_none_or(|until| !until.is_zero()) {
        return Ok(Released::default());
    }
    kept.list_missing(files, &agenda).await;
    kept.ledger().release(files, kept.wanted()).await
}

/// The agenda without the shared series, which a release of the home's own leases cannot harm.
async fn own_agenda(kept: &impl KeptContent) -> Result<Agenda, Error> {
    let mut agenda = kept.ledger().review(kept.wanted()).await?;
    agenda.unlisted.retain(|(series, _)| !is_shared(series));
    Ok(agenda)
}
