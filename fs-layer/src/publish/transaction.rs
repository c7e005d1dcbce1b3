//! One publish, from the first block to the release of the versions that it displaces.
//!
//! The process may be killed between any two [`Step`]s. Their order guarantees two things at every
//! moment, even while other homes with the same key publish and release:
//!
//! - Whatever a name leads to, and whatever the catalogue lists, is whole and has its full lease.
//! - Every block that has a full lease has an entry in the catalogue, so its space can be given back.

use std::{num::NonZeroU32, path::Path};

use super::{
    commit::{Committed, Publisher},
    empty::is_empty_archive,
    registry::{Registry, Step},
};
use crate::{
    Draft, Error, Files, Input, Label, Link, Name, NextVersion, Pointer, Publication,
    PublishOptions, Published, Secret, catalogue::publication::series_of,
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
    /// How many versions of the name stay.
    pub retention: Retention,
    /// Whether the user has asked for no parity, which the name then remembers.
    pub declines_parity: bool,
}

/// How many versions of a name are kept.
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
        let draft = Draft::new(&files, request.options.lease, scratch);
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
        let (Committed { publication, indexed }, stored) = committed?;
        catalogue.announce(files).await;
        let conflicts = catalogue.series(&series).await?;
        Ok(Receipt {
            publication,
            stored,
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

    async fn commit(&self, stored: &mut Published) -> Result<Committed, R::Error> {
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
        match self.request.retention {
            Retention::Newest(count) => publication.keep = Some(count),
            Retention::All => {}
            Retention::AsBefore => {
                publication.keep = series.settings().and_then(|settings| settings.keep);
                publication.has_default_settings = floor.serial > series.last_serial();
            }
        }
        let next = NextVersion::New(stored.root);
        self.publisher.commit(publication, floor, next, Some((&self.draft, stored))).await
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
            keep: None,
            has_parity: options.has_parity,
            is_empty_archive: may_be_piped && is_empty_archive(files, stored).await,
            leased_at: Some(catalogue.ledger().now()),
            root_key: root.key,
            checksums: self.draft.checksums(),
            declines_parity: *declines_parity,
            has_default_settings: false,
        }
    }
}
