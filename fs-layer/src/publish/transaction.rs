//! One publish, from the first block to the release of the versions that it displaces.
//!
//! The process may be killed between any two [`Step`]s. Their order guarantees two things at every
//! moment, even while other homes with the same key publish and release:
//!
//! - Whatever a name leads to, and whatever the catalogue lists, is whole and has its full lease.
//! - Every block that has a full lease has an entry in the catalogue, so its space can be given back.

use std::path::Path;

use super::{
    commit::{Committed, Publisher},
    empty::is_empty_archive,
    registry::{Registry, Step},
};
use crate::{
    Draft, Error, Files, Input, Label, Link, Name, NextVersion, Pointer, Publication,
    PublishOptions, Published, Retention, Secret,
    catalogue::{
        Floor, Series,
        publication::{Checksums, series_of},
    },
};

/// What is to be published, apart from its bytes.
#[derive(Clone, Debug, Default)]
pub struct Request {
    /// How to store it.
    pub options: PublishOptions,
    /// What its link calls it.
    pub file_name: Vec<u8>,
    /// The name whose next version it becomes.
    pub label: Option<Label>,
    /// The words under which members find it.
    pub keywords: Vec<String>,
    /// Which versions of the name stay. `None` keeps the rule of the name's last publish.
    pub retention: Option<Retention>,
    /// Whether the user has asked for no parity, which the name then remembers.
    pub declines_parity: bool,
    /// Whether the user has asked for times or for none, which the name then remembers.
    pub keeps_times: Option<bool>,
    /// Whether members are shown the name.
    pub is_listed: bool,
    /// The message of the version.
    pub message: Option<String>,
    /// What makes a new version worth signing.
    pub novelty: Novelty,
    /// Whether a node publishes it because a watched folder has changed.
    pub is_automatic: bool,
}

/// What must differ from a name's newest version for a publish to sign another. Other settings always do.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Novelty {
    /// Every publish signs a version.
    #[default]
    Nothing,
    /// The id must differ.
    Content,
    /// The id, or a time or a mode, must differ.
    ContentOrTimes,
}

/// A publish that has begun. [`store`](Self::store) uploads, and [`finish`](Self::finish) must follow
/// whether or not that has worked.
#[derive(Debug)]
pub struct Transaction<'a, R> {
    publisher: Publisher<'a, R>,
    request: Request,
    name: Option<Name>,
    draft: Draft,
}

/// What came of a [`Transaction`].
#[derive(Debug)]
pub struct Receipt {
    /// What the catalogue now lists.
    pub publication: Publication,
    /// What the upload came to.
    pub stored: Published,
    /// The keywords that are too common to take another entry.
    pub full_keywords: Vec<String>,
    /// The size of what only the versions that are no longer kept needed.
    pub released_bytes: u64,
    /// Why the versions that are no longer kept still have their leases.
    pub held_back: Option<Error>,
    /// The versions of the name that share their number with another.
    pub conflicts: Vec<Publication>,
    /// Whether `publication` is the version that the name had already.
    pub is_unchanged: bool,
}

impl<'a, R: Registry> Transaction<'a, R> {
    /// Starts a publish. It sends nothing yet. `scratch` is a folder for what does not fit in memory.
    pub async fn begin(
        publisher: Publisher<'a, R>,
        request: Request,
        scratch: &Path,
    ) -> Result<Self, Error> {
        let Publisher { files, catalogue, .. } = publisher;
        let files = Files::new(files.client.on_behalf_of(catalogue.ledger().lessee().await?));
        let mut draft = Draft::new(&files, request.options.lease, scratch);
        draft.is_optimistic = request.is_automatic;
        let name = request
            .label
            .clone()
            .map(|label| Name { publisher: catalogue.author.peer_id(), label });
        Ok(Self { publisher, request, name, draft })
    }

    /// Uploads `input` under short leases. The caller may race this against a check of its own.
    pub async fn store(&self, input: Input) -> Result<Published, R::Error> {
        Ok(self.draft.store(input, &self.request.options).await?)
    }

    /// Commits what was `stored`, or cleans up after the failure to store it.
    pub async fn finish(self, stored: Result<Published, R::Error>) -> Result<Receipt, R::Error> {
        let committed = match stored {
            Ok(mut stored) => self.commit(&mut stored).await.map(|committed| (committed, stored)),
            Err(error) => Err(error),
        };
        let series = series_of(self.name.as_ref(), &self.request.file_name);
        let Publisher { files, registry, catalogue } = self.publisher;
        self.draft.end().await;
        registry.reached(Step::DraftEnded).await;
        let pruned = if committed.is_ok() { catalogue.prune(files, &series).await } else { Ok(()) };
        registry.reached(Step::Pruned).await;
        // After a failure this ends the leases that the publish had taken.
        let released = catalogue.free(files, &series).await;
        let ((Committed { publication, indexed }, is_unchanged), stored) = committed?;
        catalogue.announce(files).await;
        let conflicts = catalogue.series(&series).await?;
        Ok(Receipt {
            publication,
            stored,
            is_unchanged,
            full_keywords: indexed?,
            released_bytes: released.as_ref().map_or(0, |released| released.bytes),
            held_back: pruned.and(released).err(),
            conflicts: conflicts
                .conflicts()
                .iter()
                .map(|entry| entry.publication.clone())
                .collect(),
        })
    }

    /// Also returns whether the name has stayed at its version.
    async fn commit(&self, stored: &mut Published) -> Result<(Committed, bool), R::Error> {
        let Publisher { files, registry, catalogue } = self.publisher;
        registry.reached(Step::Stored).await;
        let mut publication = self.describe(stored).await;
        let hosts = registry.hosts_for(publication.id).await?;
        registry.point(&mut publication.link, &hosts);
        let series = publication.series();
        let (floor, series) = futures::try_join!(
            self.publisher.floor_of(self.name.as_ref()),
            catalogue.pull_series(files, &series)
        )?;
        let inherited = series.settings().map(|settings| settings.keep);
        publication.keep = self.request.retention.or(inherited).unwrap_or_default();
        publication.has_default_settings =
            self.request.retention.is_none() && floor.serial > series.last_serial();
        if let Some(publication) = self.renew_if_unchanged(&publication, &series, floor).await? {
            return Ok((Committed { publication, indexed: Ok(Vec::new()) }, true));
        }
        let next = (NextVersion::New(stored.root), self.request.message.as_deref());
        Ok((
            self.publisher.commit(publication, floor, next, Some((&self.draft, stored))).await?,
            false,
        ))
    }

    /// If `next` would add nothing to the name's newest version, renews that version and returns it. A job
    /// that finds no change for years thus keeps its content alive without a node.
    async fn renew_if_unchanged(
        &self,
        next: &Publication,
        series: &Series,
        floor: Floor,
    ) -> Result<Option<Publication>, Error> {
        let Publisher { files, catalogue, .. } = self.publisher;
        let essence = |own: &Publication| {
            let times = own
                .times
                .map(|root| (self.request.novelty == Novelty::ContentOrTimes).then_some(root));
            let file = (own.link.file_name.clone(), own.link.is_executable, own.link.key);
            (
                own.id,
                times,
                file,
                own.keep,
                own.lease,
                own.has_parity,
                own.is_listed,
                own.keeps_times,
            )
        };
        let is_same = |newest: &&Publication| {
            newest.version == Some(floor.version)
                && essence(newest) == essence(next)
                && (next.keywords.is_empty() || next.keywords == newest.keywords)
                && (next.checksums == Checksums::None || next.checksums == newest.checksums)
                && series.conflicts().is_empty()
        };
        let newest = series.newest().filter(|_| self.request.novelty != Novelty::Nothing);
        let Some(newest) = newest.filter(is_same) else { return Ok(None) };
        if !catalogue.list(files, series, newest.id, false).await? {
            return Ok(None);
        }
        let copies = catalogue.renew_listed(files, series, &[newest.id].into()).await?;
        let is_whole = copies.get(&newest.id) != Some(&0);
        Ok(is_whole.then(|| Publication { link: next.link.clone(), ..newest.clone() }))
    }

    /// The publication of `stored`, before it has numbers or addresses.
    async fn describe(&self, stored: &Published) -> Publication {
        let Request { options, file_name, keywords, declines_parity, .. } = &self.request;
        let Publisher { files, catalogue, .. } = self.publisher;
        let (root, may_be_piped) = (stored.root, self.name.is_some() || file_name.is_empty());
        let (pointer, key) = match &self.name {
            Some(name) => (
                Pointer::Name(name.clone()),
                root.key.map(|_| name.key(&Secret::of(&catalogue.author))),
            ),
            None => (Pointer::Id(root.id), root.key),
        };
        Publication {
            id: root.id,
            link: Link {
                pointer,
                key,
                file_name: file_name.clone(),
                is_executable: stored.is_executable,
                ring: catalogue.ring.tag(),
                addrs: Vec::new(),
            },
            version: None,
            bytes: stored.totals.bytes,
            lease: options.lease,
            keywords: keywords.clone(),
            keep: Retention::default(),
            has_parity: options.has_parity,
            is_empty_archive: may_be_piped && is_empty_archive(files, stored).await,
            leased_at: Some(catalogue.ledger().now()),
            root_key: root.key,
            checksums: self.draft.checksums(),
            declines_parity: *declines_parity,
            has_default_settings: false,
            times: stored.times,
            keeps_times: self.request.keeps_times,
            is_listed: self.request.is_listed,
            is_automatic: self.request.is_automatic,
        }
    }
}
