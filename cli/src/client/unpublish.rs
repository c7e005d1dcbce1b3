//! Unpublishing, and giving the space back.

use std::collections::BTreeSet;

use chordfs_blockstore::{BlockHash, Released};
use chordfs_fs_layer::{
    Catalogue, CatalogueEntry, EntryState, KeptContent, Name, Pointer, Publication, Target, View,
    publication::{former_name, is_unnamed_series, series_of},
};

use super::{
    Client, Reference,
    going_back::{Restored, go_back},
    registry::HomeRegistry,
};
use crate::{
    error::{Error, Result},
    home::{Home, Mirror, urls::Grant},
    protocol::control,
    session::Session,
    text::{invalid, report, some_of},
    upkeep::{
        adoption,
        leases::{Leases, unless_lost},
    },
};

/// How to unpublish.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct UnpublishOptions {
    /// Also ends the leases on the blocks and records that nothing else of the publisher needs.
    pub now: bool,
}

/// The result of unpublishing.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Unpublished {
    /// How many publications are no longer renewed.
    pub publications: usize,
    /// The size of the blocks and records on which leases have ended, each counted
    /// once.
    pub released_bytes: u64,
    /// Whether some host did not end the leases, because it was away or runs release 0.1. The home
    /// repeats the release later for hosts that were away.
    pub has_missed_hosts: bool,
    /// The version that the name points to afterwards, if its newest version was withdrawn and
    /// other versions remain.
    pub restored: Option<Restored>,
    /// Whether the name has no version left.
    pub was_last_version: bool,
    /// Whether the watch of the name's folder has ended with it.
    pub was_watched: bool,
    /// How many short web addresses have ended with it.
    pub revoked_urls: usize,
}

/// What a target selects in the catalogue.
struct Meant {
    selector: Selector,
    /// The titles of the named versions that stay published although they have the same content as
    /// the selected plain (unnamed) copy.
    spared: Vec<String>,
}

/// Selects publications, even those that have been unpublished.
#[derive(Clone)]
enum Selector {
    Unnamed(BlockHash),
    WithId(BlockHash),
    OfName { name: Name, version: Option<u64> },
}

impl Client {
    /// Stops renewing `target`, as [`withdraw`](Self::withdraw) does. Returns how many publications
    /// were withdrawn. Their copies stay until the leases end and hosts need the room.
    ///
    /// # Errors
    /// The same as `withdraw`.
    pub async fn unpublish(&self, target: &Target) -> Result<usize> {
        Ok(self.withdraw(target, UnpublishOptions::default()).await?.publications)
    }

    /// Like [`unpublish`](Self::unpublish), and also ends the leases on the blocks and
    /// records that nothing else of the publisher needs. It also works for an id or a whole name that
    /// was unpublished earlier.
    ///
    /// # Errors
    /// The same as [`withdraw`](Self::withdraw).
    pub async fn unpublish_now(&self, target: &Target) -> Result<Unpublished> {
        self.withdraw(target, UnpublishOptions { now: true }).await
    }

    /// Stops renewing `target`, in every home with the publisher key. The target is an id, one version
    /// of a name, or all versions of a name.
    ///
    /// An id selects the plain (unnamed) copy if there is one or has been one. Otherwise it
    /// selects the named versions with that content. If the newest version of a name is withdrawn
    /// and others remain, the content of the newest remaining version is signed as the next
    /// version.
    ///
    /// # Errors
    /// A kind of `NotFound` if there is no such publication. Nothing changes if the ring is needed
    /// and cannot be reached.
    pub async fn withdraw(
        &self,
        target: &Target,
        options: UnpublishOptions,
    ) -> Result<Unpublished> {
        if !target.path.is_empty() {
            return Err(invalid("this takes a whole publication, not a path inside one"));
        }
        let reference = self.reference(target).await?;
        let ring = self.home.run(Home::membership).await?.ok_or(Error::NotPublished)?;
        let catalogue =
            &self.home.run(|home| home.catalogue_if_any(ring)).await?.ok_or(Error::NotPublished)?;
        let reach = async {
            let (session, group) = self.member_session().await?;
            catalogue.sync(&session.files, true).await?;
            catalogue.confirm_all_claims(&session.files).await?;
            Result::<_>::Ok((session, group))
        };
        let reached = reach.await;
        adoption::enter(
            &self.home,
            catalogue,
            reached.as_ref().ok().map(|(session, _)| &session.files),
        )
        .await?;
        let view = catalogue.view().await?;
        let meant = find_meant(catalogue, &view, reference, target.link.is_some()).await?;
        let (gone, mut staying): (Vec<_>, Vec<_>) =
            view.publications().into_iter().partition(|own| meant.selector.includes(own));
        let name = gone.first().and_then(Publication::name);
        staying.retain(|own| name.is_some() && own.name() == name);
        let newest = gone.iter().max_by_key(|own| own.version).filter(|newest| {
            let is_whole_name = matches!(meant.selector, Selector::OfName { version: None, .. });
            name.is_some()
                && !is_whole_name
                && staying.iter().all(|own| own.version <= newest.version)
        });
        let session = match reached {
            Err(error) if options.now || (newest.is_some() && !staying.is_empty()) => {
                return Err(error);
            }
            Err(error) if !gone.is_empty() => {
                tracing::warn!(
                    "other homes with this publisher key hear of it once this home reaches the ring: {}",
                    report(&error)
                );
                None
            }
            reached => reached.ok(),
        };

        let was_last_version = name.is_some() && staying.is_empty();
        let mut done =
            Unpublished { publications: gone.len(), was_last_version, ..Unpublished::default() };
        if let Some(name) = name.filter(|_| was_last_version) {
            // The node would otherwise publish the folder again at its next change.
            let label = name.label.clone();
            done.was_watched =
                self.home.run(move |home| home.remove_watch(&label)).await?.is_some();
        }
        let withdrawn = gone.clone();
        let is_withdrawn = move |grant: &Grant| match &grant.link.link.pointer {
            Pointer::Id(id) => withdrawn.iter().any(|own| own.id == *id),
            Pointer::Name(name) => withdrawn.iter().any(|own| {
                own.name() == Some(name) && (was_last_version || own.version == grant.version)
            }),
        };
        done.revoked_urls = self.home.run(|home| home.revoke_grants(is_withdrawn)).await?;
        if let (Some((session, _)), Some(newest)) = (&session, newest) {
            done.restored =
                go_back(&HomeRegistry { home: &self.home, session, catalogue }, newest, staying)
                    .await?;
            done.was_last_version &= done.restored.is_none();
        }
        let entries = view.entries().filter(|entry| meant.selector.includes(&entry.publication));
        let entries: Vec<_> = entries.cloned().collect();
        let mut has_any =
            entries.iter().any(|entry| options.now && entry.state == EntryState::Ending);
        let changed = catalogue.withdraw(entries.clone(), options.now).await?;
        has_any |= !changed.is_empty();
        let mut outcome = Ok(done);
        if let Some((session, group)) = session {
            // If hosts are too full to take the entries, the release makes room and stores them.
            let pushed = catalogue.push(&session.files, changed).await;
            outcome = match options.now {
                true => self.end_leases(&session, catalogue, &meant.selector, &entries).await.map(
                    |(released, had_any)| {
                        has_any |= had_any;
                        Unpublished {
                            released_bytes: released.bytes,
                            has_missed_hosts: released.has_missed_hosts,
                            ..done
                        }
                    },
                ),
                false => pushed.map(|()| done).map_err(Error::from),
            };
            if has_any {
                catalogue.announce(&session.files).await;
            }
            if let Some(name) = name {
                self.update_directory(&session, &group, catalogue, name).await;
            }
            session.close().await;
        }
        control::notify_of_change(&self.home).await;
        match (outcome?, &meant.spared[..]) {
            (done, _) if has_any => Ok(done),
            (_, []) => Err(Error::NotPublished),
            (_, spared) => Err(Error::OnlyUnderNames(some_of(spared))),
        }
    }

    /// Ends the leases of the withdrawn `entries`, and those that the home took for the same content
    /// with an earlier release. Also returns whether there were any of the latter.
    async fn end_leases(
        &self,
        session: &Session,
        catalogue: &Catalogue,
        selector: &Selector,
        entries: &[CatalogueEntry],
    ) -> Result<(Released, bool)> {
        let files = &session.files;
        let leases = Leases::load(&self.home, catalogue.ring()).await?.adopt_old(files).await?;
        let mut ids: BTreeSet<_> = entries.iter().map(|entry| entry.publication.id).collect();
        // A version that an earlier release unpublished has no entry, so its id is looked up.
        if let (Selector::OfName { name, version: Some(number) }, true) = (selector, ids.is_empty())
        {
            ids.extend(unless_lost(
                files.version(name, *number).await.map(|found| Some(found.root(None).id)),
            )?);
        }
        let selector = selector.clone();
        let is_chosen = move |series: &str, id| match &selector {
            Selector::Unnamed(meant) => *meant == id && is_unnamed_series(series),
            Selector::WithId(meant) => *meant == id && !Mirror::is_series(series),
            Selector::OfName { name, version } => {
                series == former_name(&series_of(Some(name), &[]))
                    && (version.is_none() || ids.contains(&id))
            }
        };
        let had_any = leases.ledger.end(&leases.wanted, is_chosen).await? > 0;
        let mut released = Released::default();
        for series in BTreeSet::from_iter(entries.iter().map(CatalogueEntry::series)) {
            released += catalogue.free(files, &series).await?;
        }
        // Content that was leased twice counts once.
        let own = leases.release(files).await?;
        released.bytes = if had_any { released.bytes.max(own.bytes) } else { released.bytes };
        released.has_missed_hosts |= own.has_missed_hosts;
        Ok((released, had_any))
    }
}

async fn find_meant(
    catalogue: &Catalogue,
    view: &View,
    reference: Reference,
    is_link: bool,
) -> Result<Meant> {
    let id = match reference.pointer {
        Pointer::Id(id) => id,
        Pointer::Name(name) => {
            let selector = Selector::OfName { name, version: reference.version };
            let rivals = view
                .conflicts()
                .into_iter()
                .filter(|own| reference.version.is_some() && selector.includes(own));
            let rivals: Vec<_> = rivals.map(|own| own.id.to_string()).collect();
            if !rivals.is_empty() {
                return Err(invalid(format!(
                    "several versions have that number; give one of the ids {}",
                    rivals.join(", ")
                )));
            }
            return Ok(Meant { selector, spared: Vec::new() });
        }
    };
    let mut named = view.publications();
    named.retain(|own| own.id == id && own.name().is_some());
    let titles: Vec<_> = named.iter().map(Publication::title).collect();
    // A plain copy counts even after it is unpublished. That keeps a repeat of the same command from
    // withdrawing a named version with the same content.
    let plain = Selector::Unnamed(id);
    let has_plain =
        view.entries().any(|entry| entry.was_published() && plain.includes(&entry.publication));
    let means_plain = is_link && !named.iter().any(|own| view.shares_number(own));
    if has_plain
        || (!named.is_empty()
            && (means_plain || catalogue.ledger().remembers(id, is_unnamed_series).await?))
    {
        return Ok(Meant { selector: plain, spared: titles });
    }
    if BTreeSet::from_iter(named.iter().map(Publication::series)).len() > 1 {
        return Err(invalid(format!(
            "that content is published under several names; give one of {}",
            some_of(&titles)
        )));
    }
    Ok(Meant { selector: Selector::WithId(id), spared: Vec::new() })
}

impl Selector {
    fn includes(&self, own: &Publication) -> bool {
        match self {
            Self::Unnamed(id) => own.id == *id && own.name().is_none(),
            Self::WithId(id) => own.id == *id,
            Self::OfName { name, version } => {
                own.name() == Some(name) && (version.is_none() || *version == own.version)
            }
        }
    }
}
