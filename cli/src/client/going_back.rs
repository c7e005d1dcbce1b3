//! Points a name back at earlier content, on request or when its newest version is withdrawn.

use std::{collections::BTreeSet, time::Duration};

use chordfs_blockstore::BlockHash;
use chordfs_fs_layer::{
    Error as FileError, Files, Name, NextVersion, Publication, Publisher, Root, Secret, Subject,
    Target, Version,
    publication::{Checksums, former_name},
};
use serde::Serialize;

use super::{Client, registry::HomeRegistry};
use crate::{
    clock::unix_time,
    error::{Error, Result},
    home::Home,
    protocol::control,
    text::{invalid, report},
    upkeep::adoption,
};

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
    /// The id of the content.
    #[serde(skip)]
    pub id: BlockHash,
}

struct GoingBack<'a> {
    files: &'a Files,
    registry: &'a HomeRegistry<'a>,
    name: &'a Name,
    /// The publication that the name leads to now. The next version takes over its settings.
    withdrawn: &'a Publication,
    newest: Version,
    /// The user's message for the next version.
    message: Option<&'a str>,
}

impl Client {
    /// Signs the content and the times of the version in `target` as the next version of its name. No version is
    /// withdrawn for that, unless the name's rule no longer keeps it. If the name leads to that content already,
    /// nothing is signed.
    ///
    /// # Errors
    /// [`Error::VersionGone`] if the ring has dropped that version, and [`Error::NotPublished`] for someone else's
    /// name.
    pub async fn revert(&self, target: &Target, message: Option<&str>) -> Result<Restored> {
        let (Subject::Name { publisher, label, version: Some(number) }, []) =
            (&target.subject, &target.path[..])
        else {
            return Err(invalid("this takes a whole version of a name, as in NAME@2"));
        };
        let ring = self.home.run(Home::membership).await?.ok_or(Error::NotPublished)?;
        let catalogue =
            &self.home.run(|home| home.catalogue_if_any(ring)).await?.ok_or(Error::NotPublished)?;
        let name = &Name {
            publisher: publisher.unwrap_or(catalogue.author().peer_id()),
            label: label.clone(),
        };
        let (session, group) = self.member_session().await?;
        let (files, registry) =
            (&session.files, &HomeRegistry { home: &self.home, session: &session, catalogue });
        registry.declare_member(&group).await?;
        catalogue.sync(files, true).await?;
        adoption::enter(&self.home, catalogue, Some(files)).await?;
        let view = catalogue.view().await?;
        let of_name = view
            .entries()
            .filter(|entry| entry.was_published() && entry.publication.name() == Some(name));
        let of_name: Vec<_> = of_name.map(|entry| &entry.publication).collect();
        let last = of_name.iter().max_by_key(|own| own.version).ok_or(Error::NotPublished)?;
        let newest = registry.newest_version(name).await?.ok_or(Error::NotPublished)?;
        if *number > newest.number() {
            return Err(FileError::NotFound(format!("version {number} of {name}")).into());
        }
        // A home of an earlier release may have signed the newest version, and a name may be withdrawn whole.
        let is_live = view.publications().iter().any(|own| own.is_same_as(last));
        let id = if is_live { newest.root(None).id } else { BlockHash::of(&[]) };
        let withdrawn = &Publication { id, ..(*last).clone() };
        let way = GoingBack { files, registry, name, withdrawn, newest, message };
        let restored = match of_name.iter().rfind(|own| own.version == Some(*number)) {
            Some(earlier) => way.to_own((*earlier).clone()).await?,
            None => way.to_foreign(*number).await?,
        };
        let restored = restored.ok_or(Error::VersionGone(*number))?;
        let series = withdrawn.series();
        if let Err(error) = async {
            catalogue.prune(files, &series).await?;
            catalogue.free(files, &series).await
        }
        .await
        {
            tracing::warn!("older leases are ended later: {}", report(&error));
        }
        catalogue.announce(files).await;
        self.update_directory(&session, &group, catalogue, name).await;
        control::notify_of_change(&self.home).await;
        session.close().await;
        Ok(restored)
    }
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
    let way = GoingBack {
        files: &registry.session.files,
        registry,
        name,
        withdrawn,
        newest,
        message: None,
    };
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
        let Publication { keep, keeps_times, is_listed, .. } = *self.withdrawn;
        let next = Publication { keep, keeps_times, is_listed, ..earlier };
        if (next.id, next.times) == (self.withdrawn.id, self.withdrawn.times) {
            return Ok(Some(Restored {
                version: self.newest.number(),
                from,
                is_same_content: true,
                id: next.id,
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
            times: earlier.times(Some(name_key)),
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
        (next.leased_at, next.is_automatic) = (Some(unix_time().as_secs()), false);
        if self.newest.is_encrypted() {
            next.link.key = Some(self.name.key(&Secret::of(self.registry.catalogue.author())));
        }
        // Times that the ring has dropped must not keep the files from coming back.
        if let Some(times) = next.times {
            let health = unless_gone(self.files.tree(Root::plain(times.id)).check(None).await)?;
            next.times = next.times.filter(|_| health.is_some_and(|health| health.missing == 0));
        }
        let message = self.message.map_or_else(|| format!("Back to version {from}"), Into::into);
        let files = &Files::new(self.files.client().with_min_copies(1));
        let publisher = Publisher { files, ..self.registry.publisher() };
        Ok(Restored {
            id: next.id,
            version: publisher.republish(next, version, &message).await?,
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
