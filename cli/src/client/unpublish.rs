//! Unpublishing, and giving the space back.

use chordfs_fs_layer::{Pointer, Target};

use super::{Client, Reference};
use crate::{
    connection::Connection,
    control,
    error::{Error, Result},
    home::{Home, Mirror, Publication, series_of},
    leases::Leases,
    text::invalid,
};

/// What came of [`Client::unpublish_now`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Unpublished {
    /// How many publications the home no longer renews.
    pub publications: usize,
    /// The size of the blocks and records on which its leases have ended, each counted once.
    pub released_bytes: u64,
    /// Whether a host was away or is of format 1. The home tells the former again later.
    pub has_missed_hosts: bool,
}

impl Client {
    /// Stops renewing `target`: an id, one version of a name, or all of them. Returns how many
    /// publications that was. Their copies stay until the leases end and hosts need the room.
    ///
    /// # Errors
    /// [`Error::NotPublished`] if there is none.
    pub async fn unpublish(&self, target: &Target) -> Result<usize> {
        let removed = self.remove_publications(&self.whole(target).await?).await?.len();
        control::notify_of_change(&self.home).await;
        if removed == 0 { Err(Error::NotPublished) } else { Ok(removed) }
    }

    /// Like [`unpublish`](Self::unpublish), and also ends this home's leases on what nothing else of
    /// its own needs. It works for an id or a whole name that has been unpublished before, too.
    ///
    /// # Errors
    /// [`Error::NotPublished`] if there is none. Nothing changes if the ring cannot be reached.
    pub async fn unpublish_now(&self, target: &Target) -> Result<Unpublished> {
        let meant = self.whole(target).await?;
        self.home.run(Home::membership).await?.ok_or(Error::NotPublished)?;
        let (connection, group) = Connection::as_member(&self.home, &self.peers).await?;
        let removed = self.remove_publications(&meant).await?;
        let ids: Vec<_> = removed.iter().map(|own| own.id).collect();
        let is_meant = move |series: &str, id| match &meant.pointer {
            Pointer::Id(meant) => *meant == id && !Mirror::is_series(series),
            Pointer::Name(name) => {
                series == series_of(Some(name), &[])
                    && (meant.version.is_none() || ids.contains(&id))
            }
        };
        let leases = Leases::load(&self.home, group.ring()).await?;
        if leases.ledger.end(&leases.wanted, is_meant).await? == 0 && removed.is_empty() {
            return Err(Error::NotPublished);
        }
        let released = leases.release(&connection.files).await;
        control::notify_of_change(&self.home).await;
        connection.close().await;
        released.map(|released| Unpublished {
            publications: removed.len(),
            released_bytes: released.bytes,
            has_missed_hosts: released.has_missed_hosts,
        })
    }

    async fn whole(&self, target: &Target) -> Result<Reference> {
        if !target.path.is_empty() {
            return Err(invalid("this takes a whole publication, not a path inside one"));
        }
        self.reference(target).await
    }

    async fn remove_publications(&self, meant: &Reference) -> Result<Vec<Publication>> {
        let mut found = self.home.run(Home::publications).await?;
        found.retain(|own| {
            let is_that_version = meant.version.is_none() || meant.version == own.version;
            meant.pointer == Pointer::Id(own.id)
                || (meant.pointer == own.link.pointer && is_that_version)
        });
        let remove = move |home: &Home| {
            found.iter().try_for_each(|own| home.remove_publication(own)).map(|()| found)
        };
        self.home.run(remove).await
    }
}
