//! One publish, from its checked arguments on: storing, taking the leases, signing and filing.

use std::collections::BTreeSet;

use chordfs_blockstore::Identity;
use chordfs_chord::Membership;
use chordfs_fs_layer::{
    self as fs_layer, Draft, Error as FileError, Files, Input, LeaseSet, Link, Name, Pointer, Root,
    Secret,
};

use super::{
    Keep, PublishOptions, Published,
    empty::is_empty_archive,
    fit::Fit,
    versions::{Next, no_longer_kept, sign},
};
use crate::{
    clock::unix_time,
    error::Result,
    home::{Home, Publication, entry_points::name_in_link, series_of},
    protocol::control,
    session::Session,
    shortage::Shortage,
    text::report,
    upkeep::leases::{self, Leases},
};

pub struct Upload<'a> {
    pub home: &'a Home,
    pub session: &'a Session,
    pub ring: &'a Membership,
    pub options: PublishOptions,
    pub file_name: Vec<u8>,
}

impl Upload<'_> {
    pub async fn run(&self, input: Input) -> Result<Published> {
        let (ledger, author) =
            self.home.run(|home| Result::<_>::Ok((home.ledger()?, home.publisher()?))).await?;
        let files = Files::new(self.session.files.client().on_behalf_of(ledger.lessee().await?));
        let draft = Draft::new(&files, self.options.lease.into(), self.home.path());
        let name =
            self.options.name.clone().map(|label| Name { publisher: author.peer_id(), label });
        let publish = async {
            let stored = self.store(&draft, input, &author).await?;
            let lease_set =
                ledger.begin(&series_of(name.as_ref(), &self.file_name), stored.root.id).await?;
            self.commit(&draft, stored, &lease_set, &author, name.as_ref()).await
        };
        let published = publish.await;
        // A failure may have left a lease set to release, and without a node nobody else repeats releases.
        let must_release = published.is_err() || !control::is_running(self.home).await;
        draft.end().await;
        let released = self.let_go(name.as_ref().filter(|_| published.is_ok()), must_release).await;
        let released_bytes = released.unwrap_or_else(|error| {
            tracing::warn!("older leases are ended later: {}", report(&error));
            0
        });
        Ok(Published { released_bytes, ..published? })
    }

    async fn store(
        &self,
        draft: &Draft,
        input: Input,
        author: &Identity,
    ) -> Result<fs_layer::Published> {
        let mut options = fs_layer::PublishOptions::default();
        options.pack = self.options.pack.clone();
        options.pack.secret = self.options.encrypt.then(|| Secret::of(author));
        options.author = Some(author.clone());
        options.is_summing_every_file = self.options.checksums;
        options.rereads = self.options.reread;
        options.has_parity = self.has_parity();
        let is_encrypted = self.options.encrypt;
        let find_cache = move |home: &Home| (home.stat_cache(&input.paths(), is_encrypted), input);
        let (stat_cache, input) = self.home.run(find_cache).await;
        options.stat_cache = stat_cache;
        let (files, again) =
            (&self.session.files, input.again().filter(|_| !self.session.is_offline()));
        let upload = async { Ok(draft.store(input, &options).await?) };
        let copies = self.options.min_copies.unwrap_or(files.client().replicas());
        let stored = match again {
            Some(input) => Fit { files, input, options: &options, copies }.guard(upload).await,
            None => upload.await,
        };
        if is_encrypted {
            let file_name = self.file_name.clone();
            self.home.run(move |home| home.note_encrypted(&file_name)).await;
        }
        self.home.run(Home::tidy_cache).await;
        self.home.run(Home::remove_leftovers).await;
        stored
    }

    async fn commit(
        &self,
        draft: &Draft,
        mut stored: fs_layer::Published,
        lease_set: &LeaseSet,
        author: &Identity,
        name: Option<&Name>,
    ) -> Result<Published> {
        let files = &Files::new(self.session.files.client().on_behalf_of(lease_set.lessee()));
        let (root, mut publication) = (stored.root, self.publication_of(&stored));
        let lease = publication.lease;
        if name.is_some() || self.file_name.is_empty() {
            publication.is_empty_archive = is_empty_archive(files, &stored).await;
        }
        // An earlier publication of the id may have had parity, keywords or checksums, which stay.
        let key = publication.key();
        let is_whole =
            name.is_some() || !self.home.run(move |home| home.has_publication(&key)).await;
        let take_leases = async {
            lease_set.add_draft(draft).await?;
            draft.commit(files, &mut stored).await?;
            let hosts = self.session.hosts_for(self.home, root.id).await?;
            // Before a name leads to it, so that a kill from here on does not have it released.
            lease_set.file(lease, is_whole).await?;
            Result::<_>::Ok(hosts)
        };
        let hosts = match take_leases.await {
            Ok(hosts) => hosts,
            Err(error) => return lease_set.abandon().await.map_err(Into::into).and(Err(error)),
        };
        let mut records = Vec::new();
        if let Some(name) = name {
            let signed =
                sign(files, self.home, author, name, Next::New(root), &mut publication).await;
            if signed.is_err() && leads_elsewhere(files, name, root).await {
                lease_set.abandon().await?;
            }
            records = signed?;
        }
        name_in_link(&mut publication.link, &hosts);
        let indexed = leases::index(files, self.home, self.ring, &publication).await;
        records.extend(indexed.iter().flat_map(|(listed, _)| listed).cloned());
        lease_set.add_records(&records).await?;
        let (mut saved, keep) = (publication.clone(), self.options.keep);
        let save = move |home: &Home| {
            saved.keep = match (keep, saved.name()) {
                (Some(Keep::Newest(count)), _) => Some(count),
                (None, Some(name)) => home.versions_of(name)?.last().and_then(|last| last.keep),
                _ => None,
            };
            home.save_publication(saved)
        };
        self.home.run(save).await?;
        // Until it was saved, another process of this home could take it for unwanted and end it.
        lease_set.file(lease, is_whole).await?;
        lease_set.settle(files, lease).await?;
        for word in indexed?.1 {
            tracing::warn!(
                "`{word}` is too common to take another entry; its other words will find it"
            );
        }
        Ok(Published {
            id: root.id,
            version: publication.name().cloned().zip(publication.version),
            is_empty: publication.is_empty(),
            link: publication.link,
            totals: stored.totals,
            new_bytes: stored.new_bytes,
            copies: stored.copies,
            wanted_copies: self.ring.charter().replicas,
            shortage: Shortage::of(&files.client().obstacles()),
            is_offline: self.session.is_offline(),
            leased_until: unix_time().as_secs() + lease.duration().as_secs(),
            released_bytes: 0,
        })
    }

    fn has_parity(&self) -> bool {
        self.options.parity == Some(true)
    }

    fn publication_of(&self, stored: &fs_layer::Published) -> Publication {
        let link = Link {
            pointer: Pointer::Id(stored.root.id),
            key: stored.root.key,
            file_name: self.file_name.clone(),
            is_executable: stored.is_executable,
            ring: self.ring.tag(),
            addrs: Vec::new(),
        };
        Publication {
            id: stored.root.id,
            link,
            version: None,
            bytes: stored.totals.bytes,
            lease: self.options.lease.into(),
            keywords: self.options.keywords.clone(),
            keep: None,
            has_parity: self.has_parity(),
            is_empty_archive: false,
            leased_at: Some(unix_time().as_secs()),
        }
    }

    /// Unpublishes the versions of `name` that are not kept, and ends their leases. Returns the bytes.
    async fn let_go(&self, name: Option<&Name>, must_release: bool) -> Result<u64> {
        let mut old = Vec::new();
        if let Some(name) = name.cloned() {
            old = no_longer_kept(self.home.run(move |home| home.versions_of(&name)).await?);
        }
        if old.is_empty() && !must_release {
            return Ok(0);
        }
        let ended: BTreeSet<_> = old.iter().map(|own| (own.series(), own.id)).collect();
        self.home
            .run(move |home| old.iter().try_for_each(|own| home.remove_publication(own)))
            .await?;
        let is_ended = move |series: &str, id| ended.contains(&(series.into(), id));
        Ok(Leases::load(self.home, self.ring)
            .await?
            .end(&self.session.files, is_ended)
            .await?
            .bytes)
    }
}

/// Whether it is certain that a version which failed has not moved `name` on to `root`.
async fn leads_elsewhere(files: &Files, name: &Name, root: Root) -> bool {
    match files.newest_version(name, None).await {
        Ok(newest) => newest.root(None).id != root.id,
        Err(error) => matches!(error, FileError::NotFound(_)),
    }
}
