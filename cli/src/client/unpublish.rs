//! Unpublishing, and giving the space back.

use std::collections::BTreeSet;

use chordfs_blockstore::BlockHash;
use chordfs_fs_layer::{
    KeptContent, Name, Pointer, Publication, Subject, Target,
    publication::{is_unnamed_series, series_of},
};

use super::{
    Client,
    going_back::{Restored, go_back, unless_gone},
    registry::HomeRegistry,
};
use crate::{
    error::{Error, Result},
    home::{Home, Mirror},
    protocol::control,
    session::resolve::full_name,
    text::{invalid, report, some_of},
    upkeep::leases::Leases,
};

/// How to unpublish.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct UnpublishOptions {
    /// Also ends this home's leases on the blocks and records that none of its other content needs.
    pub now: bool,
}

/// The result of unpublishing.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Unpublished {
    /// How many publications the home no longer renews.
    pub publications: usize,
    /// The size of the blocks and records on which this home's leases have ended, each counted
    /// once.
    pub released_bytes: u64,
    /// Whether some host did not end the leases, because it was away or runs release 0.1. The home
    /// repeats the release later for hosts that were away.
    pub has_missed_hosts: bool,
    /// The version that the name points to afterwards, if its newest version was withdrawn and
    /// other versions remain.
    pub restored: Option<Restored>,
    /// Whether this home withdrew the last version that it kept of the name.
    pub was_last_version: bool,
}

/// The publications of this home that a target selects.
struct Meant {
    publications: Vec<Publication>,
    lease_sets: LeaseSets,
    /// The titles of the named versions that stay published although they have the same content as
    /// the selected plain (unnamed) copy.
    spared: Vec<String>,
}

/// Selects the lease sets in the ledger whose leases are to end. Their publications may already
/// have been unpublished.
enum LeaseSets {
    Unnamed(BlockHash),
    WithId(BlockHash),
    OfName { series: String, ids: Option<Vec<BlockHash>> },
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

    /// Like [`unpublish`](Self::unpublish), and also ends this home's leases on the blocks and
    /// records that none of its other content needs. It also works for an id or a whole name that
    /// was unpublished earlier.
    ///
    /// # Errors
    /// The same as [`withdraw`](Self::withdraw).
    pub async fn unpublish_now(&self, target: &Target) -> Result<Unpublished> {
        self.withdraw(target, UnpublishOptions { now: true }).await
    }

    /// Stops renewing `target`: an id, one version of a name, or all versions of a name.
    ///
    /// An id selects the plain (unnamed) copy if the home has one or recently had one. Otherwise it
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
        let Meant { publications, mut lease_sets, spared } = self.find_meant(target).await?;
        let not_published = || match &spared[..] {
            [] => Error::NotPublished,
            spared => Error::OnlyUnderNames(some_of(spared)),
        };
        let ring = self.home.run(Home::membership).await?.ok_or_else(not_published)?;
        let name = publications.first().and_then(Publication::name).cloned();
        let asked = name.clone();
        let mut staying = self
            .home
            .run(move |home| asked.map_or(Ok(Vec::new()), |name| home.versions_of(&name)))
            .await?;
        let newest = staying.last().cloned();
        staying.retain(|own| publications.iter().all(|gone| gone.version != own.version));
        let is_whole_name = matches!(lease_sets, LeaseSets::OfName { ids: None, .. });
        let going_back = newest.filter(|newest| {
            !is_whole_name && staying.last().is_none_or(|own| own.version != newest.version)
        });

        let mut done = Unpublished {
            publications: publications.len(),
            was_last_version: name.is_some() && staying.is_empty(),
            ..Unpublished::default()
        };
        let session = match options.now || going_back.is_some() {
            true => match self.member_session().await {
                Err(error) if !options.now && staying.is_empty() => {
                    tracing::warn!(
                        "cannot look for a version of another home to go back to: {}",
                        report(&error)
                    );
                    None
                }
                reached => Some(reached?.0),
            },
            false => None,
        };
        if let (Some(session), Some(newest)) = (&session, &going_back) {
            let registry = HomeRegistry { home: &self.home, session, ring: &ring };
            done.restored = go_back(&registry, newest, staying).await?;
            done.was_last_version &= done.restored.is_none();
        }
        // A version that was unpublished earlier is missing from the home's list, so look its id up
        // in the ring.
        if let (Some(session), LeaseSets::OfName { ids: Some(ids), .. }) =
            (&session, &mut lease_sets)
            && let (Subject::Name { publisher, label, version: Some(number) }, true) =
                (&target.subject, ids.is_empty())
        {
            let name = full_name(&self.home, *publisher, label).await?;
            ids.extend(
                unless_gone(session.files.version(&name, *number).await)?
                    .map(|found| found.root(None).id),
            );
        }
        self.home
            .run(move |home| publications.iter().try_for_each(|own| home.remove_publication(own)))
            .await?;
        let mut outcome = if done.publications > 0 { Ok(done) } else { Err(not_published()) };
        if let Some(session) = session.as_ref().filter(|_| options.now) {
            let leases = Leases::load(&self.home, &ring).await?;
            if leases
                .ledger
                .end(&leases.wanted, move |series, id| lease_sets.include(series, id))
                .await?
                > 0
                || outcome.is_ok()
            {
                outcome = leases.release(&session.files).await.map(|released| Unpublished {
                    released_bytes: released.bytes,
                    has_missed_hosts: released.has_missed_hosts,
                    ..done
                });
            }
        }
        control::notify_of_change(&self.home).await;
        if let Some(session) = session {
            session.close().await;
        }
        outcome
    }

    async fn find_meant(&self, target: &Target) -> Result<Meant> {
        if !target.path.is_empty() {
            return Err(invalid("this takes a whole publication, not a path inside one"));
        }
        let reference = self.reference(target).await?;
        let id = match reference.pointer {
            Pointer::Id(id) => id,
            Pointer::Name(name) => {
                let series = series_of(Some(&name), &[]);
                let mut publications = self.home.run(move |home| home.versions_of(&name)).await?;
                publications
                    .retain(|own| reference.version.is_none() || reference.version == own.version);
                let ids =
                    reference.version.map(|_| publications.iter().map(|own| own.id).collect());
                return Ok(Meant {
                    publications,
                    lease_sets: LeaseSets::OfName { series, ids },
                    spared: Vec::new(),
                });
            }
        };
        let all = self.home.run(Home::publications).await?.into_iter().filter(|own| own.id == id);
        let (mut named, plain): (Vec<_>, Vec<_>) = all.partition(|own| own.name().is_some());
        named.sort_by_cached_key(|own| (own.name().map(Name::to_string), own.version));
        let titles: Vec<_> = named.iter().map(Publication::title).collect();
        // The ledger still remembers a plain copy after it is unpublished. Checking the ledger
        // keeps a repeat of the same command from withdrawing a named version with the same
        // content.
        let is_plain = !plain.is_empty()
            || (!named.is_empty()
                && (target.link.is_some()
                    || self
                        .home
                        .run(Home::ledger_to_read)
                        .await?
                        .remembers(id, is_unnamed_series)
                        .await?));
        if is_plain {
            return Ok(Meant {
                publications: plain,
                lease_sets: LeaseSets::Unnamed(id),
                spared: titles,
            });
        }
        if BTreeSet::from_iter(named.iter().map(Publication::series)).len() > 1 {
            return Err(invalid(format!(
                "that content is published under several names; give one of {}",
                some_of(&titles)
            )));
        }
        Ok(Meant { publications: named, lease_sets: LeaseSets::WithId(id), spared: Vec::new() })
    }
}

impl LeaseSets {
    fn include(&self, series: &str, id: BlockHash) -> bool {
        match self {
            Self::Unnamed(meant) => *meant == id && is_unnamed_series(series),
            Self::WithId(meant) => *meant == id && !Mirror::is_series(series),
            Self::OfName { series: meant, ids } => {
                series == meant && ids.as_ref().is_none_or(|ids| ids.contains(&id))
            }
        }
    }
}
