//! Points a name back at earlier content when its newest version is withdrawn.

use std::time::Duration;

use chordfs_blockstore::Identity;
use chordfs_fs_layer::{
    Error as FileError, Files, Ledger, Name, NextVersion, Publication, Registry, Root, Secret,
    Version,
};
use serde::Serialize;

use super::registry::HomeRegistry;
use crate::{clock::unix_time, error::Result, text::report};

/// How many versions back `go_back` searches for a version that another home has published.
const MAX_LOOK_BACK: u64 = 100;

/// The version that a name has gone back to.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Restored {
    /// The number of the name's newest version after going back. It is the withdrawn version's
    /// number if the earlier version has the same content, because nothing new is signed in that
    /// case.
    pub version: u64,
    /// The number of the earlier version whose content the name points to.
    pub from: u64,
    /// Whether the restored content equals the withdrawn content, so that nothing changes for
    /// readers.
    #[serde(skip)]
    pub is_same_content: bool,
}

struct GoingBack<'a> {
    files: &'a Files,
    registry: &'a HomeRegistry<'a>,
    name: &'a Name,
    withdrawn: &'a Publication,
    newest: Version,
    ledger: Ledger,
    author: Identity,
}

/// Points the name of `withdrawn` at the newest content that is left. That is either one of this
/// home's `staying` versions, or a version that another home published with the same publisher key.
pub async fn go_back(
    registry: &HomeRegistry<'_>,
    withdrawn: &Publication,
    mut staying: Vec<Publication>,
) -> Result<Option<Restored>> {
    let Some(name) = withdrawn.name() else { return Ok(None) };
    // Leave the name alone if another home has published other content under it since.
    let newest = registry.newest_version(name).await?;
    let Some(newest) = newest.filter(|newest| newest.root(None).id == withdrawn.id) else {
        return Ok(None);
    };
    let (ledger, author) =
        registry.home.run(|home| Result::<_>::Ok((home.ledger()?, home.publisher()?))).await?;
    let way = GoingBack {
        files: &registry.session.files,
        registry,
        name,
        withdrawn,
        newest,
        ledger,
        author,
    };
    let had_others = !staying.is_empty();
    let mut unseen = way.newest.number().saturating_sub(MAX_LOOK_BACK).max(1)..way.newest.number();
    staying.sort_by_key(|own| (!own.is_empty(), own.version));
    loop {
        let own = staying.pop();
        let floor =
            own.as_ref().filter(|own| !own.is_empty()).and_then(|own| own.version).unwrap_or(0);
        while unseen.end > floor + 1
            && let Some(number) = unseen.next_back()
        {
            if let Some(restored) = way.to_foreign(number).await? {
                return Ok(Some(restored));
            }
        }
        let Some(own) = own else { break };
        if let Some(restored) = way.to_own(own).await? {
            return Ok(Some(restored));
        }
    }
    if had_others {
        tracing::warn!(
            "the ring no longer has the versions that this home keeps, so the name has nothing to go back to"
        );
    }
    Ok(None)
}

impl GoingBack<'_> {
    async fn to_own(&self, earlier: Publication) -> Result<Option<Restored>> {
        let from = earlier.version.unwrap_or_default();
        let next = Publication { keep: self.withdrawn.keep, ..earlier };
        if next.id == self.withdrawn.id {
            self.registry.save(next).await?;
            return Ok(Some(Restored {
                version: self.newest.number(),
                from,
                is_same_content: true,
            }));
        }
        let Some(earlier) = unless_gone(self.files.version(self.name, from).await)? else {
            return Ok(None);
        };
        match unless_gone(self.files.tree(Root::plain(next.id)).check(None).await)? {
            Some(health) if health.missing == health.recoverable => {
                self.restore(&earlier, next, false).await.map(Some)
            }
            _ => Ok(None),
        }
    }

    /// Goes back to version `number` if another home published it, which is assumed when this
    /// home's ledger does not remember its content. The content must be complete or recoverable,
    /// still leased, and not empty.
    async fn to_foreign(&self, number: u64) -> Result<Option<Restored>> {
        let Some(earlier) = unless_gone(self.files.version(self.name, number).await)? else {
            return Ok(None);
        };
        let root = earlier.root(Some(self.name.key(&Secret::of(&self.author))));
        let series = self.withdrawn.series();
        if root.id == self.withdrawn.id
            || self.ledger.remembers(root.id, move |other| other == series).await?
        {
            return Ok(None);
        }
        let Some(node) = unless_gone(self.files.tree(root).top().await)? else { return Ok(None) };
        let health = self.files.tree(root).check(None).await?;
        if health.missing > health.recoverable
            || health.lease_left == Some(Duration::ZERO)
            || node.totals().bytes == 0
        {
            return Ok(None);
        }
        let mut next = Publication {
            id: root.id,
            bytes: node.totals().bytes,
            has_parity: health.parity.is_some(),
            is_empty_archive: false,
            leased_at: Some(unix_time().as_secs()),
            ..self.withdrawn.clone()
        };
        next.link.key = root.key.map(|_| self.name.key(&Secret::of(&self.author)));
        self.restore(&earlier, next, true).await.map(Some)
    }

    /// Signs the content of `earlier` as the next version. If another home published it
    /// (`is_foreign`), this home leases the content first.
    async fn restore(
        &self,
        earlier: &Version,
        mut next: Publication,
        is_foreign: bool,
    ) -> Result<Restored> {
        let (lease_set, lease) = (self.ledger.begin(&next.series(), next.id).await?, next.lease);
        let files =
            &Files::new(self.files.client().on_behalf_of(lease_set.lessee()).with_min_copies(1));
        if is_foreign {
            // File the lease set as incomplete. The next renewal or release reads the list of its
            // items from the ring.
            lease_set.file(lease, false).await?;
            files.renew(Root::plain(next.id), lease).await?;
        }
        let again = NextVersion::Again { earlier, newest: &self.newest };
        let mut records = next.sign(files, self.registry, &self.author, self.name, again).await?;
        match next.index(files, &self.author, self.registry.ring).await {
            Ok((listed, _)) => records.extend(listed),
            Err(error) => {
                tracing::warn!("its keywords still name the withdrawn version: {}", report(&error))
            }
        }
        lease_set.add_records(&records).await?;
        let version = next.version.unwrap_or_default();
        self.registry.save(next).await?;
        lease_set.settle(files, lease).await?;
        Ok(Restored { version, from: earlier.number(), is_same_content: false })
    }
}

pub fn unless_gone<T>(found: Result<T, FileError>) -> Result<Option<T>> {
    match found {
        Err(FileError::NotFound(_)) => Ok(None),
        found => Ok(Some(found?)),
    }
}
