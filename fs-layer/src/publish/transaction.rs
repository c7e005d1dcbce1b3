//! One publish, from the first block to the release of the versions that it displaces.
//!
//! The process may be killed between any two [`Step`]s. Their order guarantees two things at every
//! moment, even while another process of the same home is releasing other content:
//!
//! - Whatever a name leads to, and whatever the home lists, is whole and has its full lease.
//! - Every block that has a full lease is listed in the ledger, so its space can be given back.
//!
//! Another process may also end this publish's own leases, as when the user unpublishes the same
//! content at that moment. The publish then takes them again before it succeeds.

use std::{collections::BTreeSet, num::NonZeroU32, path::Path};

use chordfs_blockstore::{BlockHash, Identity, Membership};

use super::{
    empty::is_empty_archive,
    publication::{Publication, no_longer_kept, series_of},
    registry::{Registry, Step},
    sign::NextVersion,
};
use crate::{
    Draft, Error, Files, Input, KeptContent, Label, LeaseSet, Ledger, Link, Name, Pointer,
    PublishOptions, Published,
};

/// Who publishes, and where.
#[derive(Debug)]
pub struct Publisher<'a, R> {
    /// The ring's files.
    pub files: &'a Files,
    /// The ring.
    pub ring: &'a Membership,
    /// The home's record of its publications.
    pub registry: &'a R,
    /// The home's ledger.
    pub ledger: Ledger,
    /// The key that signs the home's names and keywords.
    pub author: Identity,
    /// A folder for what does not fit in memory.
    pub scratch: &'a Path,
}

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
    /// How many versions of the name stay.
    pub retention: Retention,
}

/// How many versions of a name a home keeps.
#[derive(Clone, Copy, Debug, Default)]
pub enum Retention {
    /// As many as at the name's last publish.
    #[default]
    AsBefore,
    /// Every version.
    All,
    /// This many of the newest.
    Newest(NonZeroU32),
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
    /// What the home now lists.
    pub publication: Publication,
    /// What the upload came to.
    pub stored: Published,
    /// The keywords that are too common to take another entry.
    pub full_keywords: Vec<String>,
    /// The size of what only the versions that are no longer kept needed.
    pub released_bytes: u64,
}

impl<'a, R: Registry> Transaction<'a, R> {
    /// Starts a publish. It sends nothing yet.
    pub async fn begin(publisher: Publisher<'a, R>, request: Request) -> Result<Self, Error> {
        let files =
            Files::new(publisher.files.client.on_behalf_of(publisher.ledger.lessee().await?));
        let draft = Draft::new(&files, request.options.lease, publisher.scratch);
        let name = request
            .label
            .clone()
            .map(|label| Name { publisher: publisher.author.peer_id(), label });
        Ok(Self { publisher, request, name, draft })
    }

    /// Uploads `input` under short leases. The caller may race this against a check of its own.
    pub async fn store(&self, input: Input) -> Result<Published, R::Error> {
        Ok(self.draft.store(input, &self.request.options).await?)
    }

    /// Commits what was `stored`, or cleans up after the failure to store it.
    pub async fn finish(self, stored: Result<Published, R::Error>) -> Result<Receipt, R::Error> {
        let committed = match stored {
            Ok(stored) => self.commit(stored).await,
            Err(error) => Err(error),
        };
        let Self { publisher, name, draft, .. } = self;
        // A failure may have left a lease set to release, and without a node nobody else repeats releases.
        let must_release = committed.is_err() || !publisher.registry.has_node().await;
        draft.end().await;
        publisher.registry.reached(Step::DraftEnded).await;
        let released =
            publisher.prune(name.as_ref().filter(|_| committed.is_ok()), must_release).await;
        let released_bytes = released.unwrap_or_else(|error| {
            tracing::warn!("older leases are ended later: {error}");
            0
        });
        Ok(Receipt { released_bytes, ..committed? })
    }

    async fn commit(&self, mut stored: Published) -> Result<Receipt, R::Error> {
        let Publisher { registry, ledger, author, ring, .. } = &self.publisher;
        registry.reached(Step::Stored).await;
        let (root, lease, name) = (stored.root, self.request.options.lease, self.name.as_ref());
        let lease_set = ledger.begin(&series_of(name, &self.request.file_name), root.id).await?;
        let files = &Files::new(self.publisher.files.client.on_behalf_of(lease_set.lessee()));
        registry.reached(Step::Begun).await;
        let mut publication = self.describe(files, &stored).await;
        // An earlier publication of the same id may have had parity, keywords or checksums. Those
        // stay, and this upload has not listed them.
        let is_whole = name.is_some() || !registry.has(publication.key()).await;

        let take_leases = async {
            lease_set.add_draft(&self.draft).await?;
            registry.reached(Step::Listed).await;
            self.draft.commit(files, &mut stored).await?;
            registry.reached(Step::Leased).await;
            let hosts = registry.hosts_for(root.id).await?;
            lease_set.file(lease, is_whole).await?;
            // A release that began before the items were listed may still end their leases. This
            // must be put right before the name leads to them, in case the process is then killed.
            lease_set.settle(files, lease).await?;
            Ok::<_, R::Error>(hosts)
        };
        let hosts = match take_leases.await {
            Ok(hosts) => hosts,
            Err(error) => return abandon(&lease_set, error).await,
        };
        registry.reached(Step::Filed).await;

        let mut records = Vec::new();
        if let Some(name) = name {
            records = match publication
                .sign(files, *registry, author, name, NextVersion::New(root))
                .await
            {
                Err(error) if leads_elsewhere(files, name, root.id).await => {
                    return abandon(&lease_set, error.into()).await;
                }
                signed => signed?,
            };
            registry.reached(Step::Signed).await;
        }
        registry.point(&mut publication.link, &hosts);
        // The name has moved on by now, so a failure to index must not keep the publication from
        // being saved. It is reported at the end.
        let indexed = publication.index(files, author, ring).await;
        records.extend(indexed.iter().flat_map(|(listed, _)| listed).cloned());
        lease_set.add_records(&records).await?;
        registry.reached(Step::Indexed).await;

        publication.keep = match (self.request.retention, name) {
            (Retention::Newest(count), _) => Some(count),
            (Retention::AsBefore, Some(name)) => {
                registry.versions_of(name).await?.last().and_then(|last| last.keep)
            }
            _ => None,
        };
        registry.save(publication.clone()).await?;
        registry.reached(Step::Saved).await;
        // Until it was saved, another process of this home could take it for unwanted and end it.
        lease_set.file(lease, is_whole).await?;
        lease_set.settle(files, lease).await?;
        registry.reached(Step::Settled).await;
        Ok(Receipt { publication, stored, full_keywords: indexed?.1, released_bytes: 0 })
    }

    /// The publication of `stored`, before it has a name or addresses.
    async fn describe(&self, files: &Files, stored: &Published) -> Publication {
        let Request { options, file_name, keywords, .. } = &self.request;
        let may_be_piped = self.name.is_some() || file_name.is_empty();
        Publication {
            id: stored.root.id,
            link: Link {
                pointer: Pointer::Id(stored.root.id),
                key: stored.root.key,
                file_name: file_name.clone(),
                is_executable: stored.is_executable,
                ring: self.publisher.ring.tag(),
                addrs: Vec::new(),
            },
            version: None,
            bytes: stored.totals.bytes,
            lease: options.lease,
            keywords: keywords.clone(),
            keep: None,
            has_parity: options.has_parity,
            is_empty_archive: may_be_piped && is_empty_archive(files, stored).await,
            leased_at: Some(self.publisher.ledger.now()),
        }
    }
}

impl<R: Registry> Publisher<'_, R> {
    /// Drops the versions of `name` that are no longer kept, and ends their leases. With
    /// `must_release` it ends the leases that are due even if no version goes. Returns the bytes.
    async fn prune(&self, name: Option<&Name>, must_release: bool) -> Result<u64, R::Error> {
        let old = match name {
            Some(name) => no_longer_kept(self.registry.versions_of(name).await?),
            None => Vec::new(),
        };
        if old.is_empty() && !must_release {
            return Ok(0);
        }
        let ended: BTreeSet<_> = old.iter().map(|own| (own.series(), own.id)).collect();
        self.registry.remove(old).await?;
        self.registry.reached(Step::Pruned).await;
        let is_ended = move |series: &str, id| ended.contains(&(series.into(), id));
        Ok(self.registry.kept().await?.end(self.files, is_ended).await?.bytes)
    }
}

/// Has the next release end the leases of `lease_set`, and fails with `cause`.
async fn abandon<T, E: From<Error>>(lease_set: &LeaseSet, cause: E) -> Result<T, E> {
    lease_set.abandon().await?;
    Err(cause)
}

/// Whether it is certain that a version which failed has not moved `name` on to `id`.
async fn leads_elsewhere(files: &Files, name: &Name, id: BlockHash) -> bool {
    match files.newest_version(name, None).await {
        Ok(newest) => newest.root(None).id != id,
        Err(error) => matches!(error, Error::NotFound(_)),
    }
}
