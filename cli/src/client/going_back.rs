//! Points a name back at earlier content when its newest version is withdrawn.

use std::{collections::BTreeSet, time::Duration};

use chordfs_fs_layer::{
    Error as FileError, Files, Name, NextVersion, Publication, Publisher, Root, Secret, Version,
    publication::{Checksums, former_name},
};
use serde::Serialize;

use super::registry::HomeRegistry;
use crate::{clock::unix_time, error::Result};

/// How many versions back `go_back` searches for a version that the catalogue does not list.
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
}

/// Points the name of `withdrawn` at the newest content that is left. That is either one of the
/// `staying` versions, or a version that a home of an earlier release published with the same key.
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
    let way = GoingBack { files: &registry.session.files, registry, name, withdrawn, newest };
    let view = registry.catalogue.view().await?;
    let of_name = view.entries().filter(|entry| entry.publication.name() == Some(name));
    let listed: BTreeSet<_> = of_name.filter_map(|entry| entry.publication.version).collect();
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
            if !listed.contains(&number)
                && let Some(restored) = way.to_foreign(number).await?
            {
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
            "the ring no longer has the versions that are kept, so the name has nothing to go back to"
        );
    }
    Ok(None)
}

impl GoingBack<'_> {
    async fn to_own(&self, earlier: Publication) -> Result<Option<Restored>> {
        let from = earlier.version.unwrap_or_default();
        let next = Publication { keep: self.withdrawn.keep, ..earlier };
        if next.id == self.withdrawn.id {
            return Ok(Some(Restored {
                version: self.newest.number(),
                from,
                is_same_content: true,
            }));
        }
        let health = unless_gone(self.files.tree(Root::plain(next.id)).check(None).await)?;
        if health.is_none_or(|health| health.missing > health.recoverable) {
            return Ok(None);
        }
        // After a conflict, the record of that number may be the other version's.
        let earlier = unless_gone(self.files.version(self.name, from).await)?;
        let version = match earlier.as_ref().filter(|earlier| earlier.root(None).id == next.id) {
            Some(earlier) => NextVersion::Again { earlier, newest: &self.newest },
            None if next.root_key.is_some()
                || (next.link.key.is_none() && !self.newest.is_encrypted()) =>
            {
                NextVersion::New(next.root())
            }
            None => return Ok(None),
        };
        self.restore(from, next, version).await.map(Some)
    }

    /// Goes back to version `number` if a home of an earlier release published it, which is assumed
    /// unless this home's ledger remembers its content. The content must be complete or recoverable,
    /// still leased, and not empty.
    async fn to_foreign(&self, number: u64) -> Result<Option<Restored>> {
        let Some(earlier) = unless_gone(self.files.version(self.name, number).await)? else {
            return Ok(None);
        };
        let catalogue = self.registry.catalogue;
        let name_key = self.name.key(&Secret::of(catalogue.author()));
        let (root, series) = (earlier.root(Some(name_key)), self.withdrawn.series());
        if root.id == self.withdrawn.id
            || catalogue
                .ledger()
                .remembers(root.id, move |other| other == former_name(&series))
                .await?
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
            root_key: root.key,
            checksums: if root.key.is_some() { Checksums::None } else { Checksums::Unknown },
            ..self.withdrawn.clone()
        };
        next.link.key = root.key.map(|_| name_key);
        let version = NextVersion::Again { earlier: &earlier, newest: &self.newest };
        self.restore(number, next, version).await.map(Some)
    }

    /// Signs the content of version `from` as the next version.
    async fn restore(
        &self,
        from: u64,
        mut next: Publication,
        version: NextVersion<'_>,
    ) -> Result<Restored> {
        next.leased_at = Some(unix_time().as_secs());
        let files = &Files::new(self.files.client().with_min_copies(1));
        let publisher = Publisher { files, ..self.registry.publisher() };
        Ok(Restored {
            version: publisher.republish(next, version).await?,
            from,
            is_same_content: false,
        })
    }
}

fn unless_gone<T>(found: Result<T, FileError>) -> Result<Option<T>> {
    match found {
        Err(FileError::NotFound(_)) => Ok(None),
        found => Ok(Some(found?)),
    }
}
