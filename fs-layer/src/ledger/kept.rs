//! Releasing on behalf of a home, whose other processes may be publishing at the same time.

use std::fmt::Display;

use chordfs_blockstore::{BlockHash, Released};

use super::{Agenda, Ledger, Wanted};
use crate::{Error, Files};

/// What a home kept alive at one moment, with its ledger.
pub trait KeptContent: Sized + Send + Sync {
    /// Why the home's lists could not be read.
    type Error: From<Error> + Display + Send;

    /// The home's ledger.
    fn ledger(&self) -> &Ledger;

    /// The publications and mirrors that the home had at that moment.
    fn wanted(&self) -> &Wanted;

    /// The same home as it is now.
    fn reload(&self) -> impl Future<Output = Result<Self, Self::Error>> + Send;

    /// Lists in the ledger, and renews, whatever `agenda` says is wanted and [unlisted](Agenda::unlisted).
    fn list_missing(&self, files: &Files, agenda: &Agenda) -> impl Future<Output = ()> + Send;

    /// Ends the leases of the lease sets that are `chosen` and no longer wanted, and any others that are due.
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
            // A publish that has finished since this was loaded passed for unwanted, and may have had
            // its lease set ended. Listing it again takes it back.
            let now = self.reload().await?;
            if now.wanted() != self.wanted() {
                now.list_missing(files, &now.ledger().review(now.wanted()).await?).await;
            }
            match release_once(&now, files).await {
                // The ledger has forgotten the series that it found damaged, and the next try lists it anew.
                Err(Error::Io { .. }) => Ok(release_once(&now, files).await?),
                released => Ok(released?),
            }
        }
    }
}

async fn release_once(kept: &impl KeptContent, files: &Files) -> Result<Released, Error> {
    let agenda = kept.ledger().review(kept.wanted()).await?;
    if agenda.release.is_none_or(|until| !until.is_zero()) {
        return Ok(Released::default());
    }
    kept.list_missing(files, &agenda).await;
    kept.ledger().release(files, kept.wanted()).await
}
