//! A simulated home. It keeps its lists in memory, and publishes and releases with the shipped code.

use std::{
    collections::BTreeMap, future::poll_fn, path::Path, sync::Arc, task::Poll, time::Duration,
};

use anyhow::{Result, ensure};
use bytes::Bytes;
use chordfs_blockstore::{BlockHash, Host, Identity, Lease};
use chordfs_chord::{Charter, Membership};
use chordfs_fs_layer::{
    Agenda, Error, Files, KeptContent, Ledger, Link, Name, Publication, Publisher, Receipt,
    Registry, Request, Root, Source, Step, Transaction, Version, Wanted, publication::series_of,
};
use futures::future::LocalBoxFuture;
use parking_lot::Mutex;
use tempfile::TempDir;

use crate::storage::Storage;

/// A member that runs no node. Clones stand for processes that share the home.
#[derive(Clone)]
pub struct SimHome {
    /// The ring's files, as this home sees them.
    pub files: Files,
    key: Identity,
    ring: Membership,
    ledger: Ledger,
    lists: Arc<Mutex<Lists>>,
    signing: Arc<tokio::sync::Mutex<()>>,
    folder: Arc<TempDir>,
    /// The last step that this process's publish has taken.
    step: Arc<Mutex<Option<Step>>>,
}

/// What a real home has in its folder.
#[derive(Default)]
struct Lists {
    /// By their keys.
    publications: BTreeMap<String, Publication>,
    /// The file name and the id of each mirror.
    mirrors: Vec<(String, BlockHash)>,
    /// The newest version seen of each name.
    seen: BTreeMap<String, Version>,
}

/// A publish that runs only while it is told to. Dropping it kills its process.
pub struct Publishing {
    publish: LocalBoxFuture<'static, Result<Receipt, Error>>,
    step: Arc<Mutex<Option<Step>>>,
}

impl SimHome {
    /// The home `account` of the member with the key `number`.
    pub async fn new(ring: &Storage, number: u8, account: u32) -> Result<Self> {
        Self::on(Files::new(ring.client(true).await?), number, account)
    }

    /// The same for a home that reaches the ring through `files`.
    pub fn on(files: Files, number: u8, account: u32) -> Result<Self> {
        // A ledger syncs every change, so it is kept in memory where the system allows.
        let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir())?;
        let key = Identity::from_secret([number; 32]);
        Ok(Self {
            files,
            // A fixed secret and the default charter, so that runs repeat.
            ring: postcard::from_bytes(&postcard::to_stdvec(&([0u8; 32], Charter::default()))?)?,
            ledger: Ledger::new(folder.path().join("leases"), key.clone(), account, Duration::ZERO),
            key,
            lists: Arc::default(),
            signing: Arc::default(),
            folder: folder.into(),
            step: Arc::default(),
        })
    }

    /// The folder that holds its ledger.
    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    /// Its ledger.
    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// Its name with this `label`.
    pub fn name(&self, label: &str) -> Result<Name> {
        Ok(Name { publisher: self.key.peer_id(), label: label.parse()? })
    }

    /// The file name and the id of everything that it publishes or mirrors.
    pub fn wanted(&self) -> Vec<(String, BlockHash)> {
        let Lists { publications, mirrors, .. } = &*self.lists.lock();
        let own = publications.values().map(|own| (file_name(own), own.id));
        own.chain(mirrors.iter().cloned()).collect()
    }

    /// Publishes `bytes` as a file that is called `file_name`.
    pub async fn publish(&self, file_name: &str, bytes: Bytes, lease: Lease) -> Result<BlockHash> {
        let mut request = Request { file_name: file_name.into(), ..Request::default() };
        request.options.lease = lease;
        Ok(self.start(request, bytes).finish().await?.publication.id)
    }

    /// Prepares a process that publishes `bytes` as `request` says.
    pub fn start(&self, request: Request, bytes: Bytes) -> Publishing {
        let home = Self { step: Arc::default(), ..self.clone() };
        let step = home.step.clone();
        let publish = async move {
            let publisher = Publisher {
                files: &home.files,
                ring: &home.ring,
                registry: &home,
                ledger: home.ledger.clone(),
                author: home.key.clone(),
                scratch: home.path(),
            };
            let transaction = Transaction::begin(publisher, request).await?;
            let stored = transaction.store(Source::Bytes(bytes).into()).await;
            transaction.finish(stored).await
        };
        Publishing { publish: Box::pin(publish), step }
    }

    /// Takes leases on what another home has published.
    pub async fn mirror(&self, file_name: &str, id: BlockHash) -> Result<()> {
        let is_whole = self.list(&series_of(None, file_name.as_bytes()), id, Lease::YEAR).await?;
        ensure!(is_whole, "a manifest is lost");
        self.lists.lock().mirrors.push((file_name.into(), id));
        Ok(())
    }

    /// Stops wanting `id` under `file_name`, and leaves its leases to run out.
    pub fn unpublish(&self, file_name: &str, id: BlockHash) {
        let mut lists = self.lists.lock();
        lists.publications.retain(|_, own| own.id != id || self::file_name(own) != file_name);
        lists.mirrors.retain(|mirror| (mirror.0.as_str(), mirror.1) != (file_name, id));
    }

    /// Stops wanting the unnamed file `id`, and ends its leases. Returns the bytes released.
    pub async fn release(&self, file_name: &str, id: BlockHash) -> Result<u64> {
        self.unpublish(file_name, id);
        let series = series_of(None, file_name.as_bytes());
        let is_chosen = move |of: &str, other| of == series && other == id;
        Ok(self.snapshot().end(&self.files, is_chosen).await?.bytes)
    }

    /// Ends the leases of everything that it does not want, even those of a publish that is running.
    pub async fn release_unwanted(&self) -> Result<()> {
        self.snapshot().end(&self.files, |_, _| true).await?;
        self.tend().await
    }

    /// Does the renewals and releases that are due, as a node would.
    pub async fn tend(&self) -> Result<()> {
        let kept = self.snapshot();
        kept.list_missing(&self.files, &self.ledger.review(&kept.wanted).await?).await;
        let agenda = self.ledger.review(&kept.wanted).await?;
        ensure!(agenda.unlisted.is_empty(), "the ledger has lost what is wanted");
        for (series, _) in agenda.renewals.iter().filter(|(_, until)| until.is_zero()) {
            self.ledger.renew(&self.files, series, &kept.wanted[series]).await?;
        }
        Ok(kept.release(&self.files).await.map(drop)?)
    }

    /// Lists the blocks of `id` in the ledger and leases them. Returns whether it found them all.
    async fn list(&self, series: &str, id: BlockHash, lease: Lease) -> Result<bool, Error> {
        let lease_set = self.ledger.begin(series, id).await?;
        let is_whole = lease_set.add_tree(&self.files, Root::plain(id).into()).await?;
        lease_set.file(lease, is_whole).await?;
        lease_set.renew(&self.files, lease).await.map(|()| is_whole)
    }

    fn snapshot(&self) -> Snapshot {
        let Lists { publications, mirrors, .. } = &*self.lists.lock();
        let own = publications.values().map(|own| (own.series(), own.id, own.lease));
        let held =
            mirrors.iter().map(|(name, id)| (series_of(None, name.as_bytes()), *id, Lease::YEAR));
        let mut wanted = Wanted::new();
        for (series, id, lease) in own.chain(held) {
            wanted.entry(series).or_default().insert(id, lease);
        }
        Snapshot { home: self.clone(), wanted }
    }
}

fn file_name(publication: &Publication) -> String {
    String::from_utf8_lossy(&publication.link.file_name).into()
}

impl Publishing {
    /// Runs the publish until it has just taken `step`. It fails if the publish ends first.
    pub async fn run_to(&mut self, step: Step) -> Result<()> {
        poll_fn(|context| {
            if *self.step.lock() != Some(step)
                && let Poll::Ready(ended) = self.publish.as_mut().poll(context)
            {
                return Poll::Ready(Err(anyhow::anyhow!("it ended before {step:?}: {ended:?}")));
            }
            if *self.step.lock() == Some(step) { Poll::Ready(Ok(())) } else { Poll::Pending }
        })
        .await
    }

    /// Runs the publish to its end.
    pub async fn finish(self) -> Result<Receipt> {
        Ok(self.publish.await?)
    }
}

impl Registry for SimHome {
    type Error = Error;
    type Kept = Snapshot;

    async fn has(&self, key: String) -> bool {
        self.lists.lock().publications.contains_key(&key)
    }

    async fn versions_of(&self, name: &Name) -> Result<Vec<Publication>, Error> {
        let mut versions: Vec<_> = self.lists.lock().publications.values().cloned().collect();
        versions.retain(|own| own.name() == Some(name));
        versions.sort_by_key(|own| own.version);
        Ok(versions)
    }

    async fn save(&self, publication: Publication) -> Result<(), Error> {
        self.lists.lock().publications.insert(publication.key(), publication);
        Ok(())
    }

    async fn remove(&self, publications: Vec<Publication>) -> Result<(), Error> {
        for own in publications {
            self.lists.lock().publications.remove(&own.key());
        }
        Ok(())
    }

    async fn kept(&self) -> Result<Snapshot, Error> {
        Ok(self.snapshot())
    }

    async fn has_node(&self) -> bool {
        false
    }

    async fn turn_to_sign(&self) -> impl Send {
        self.signing.lock().await
    }

    async fn seen_version(&self, name: &Name) -> Option<Version> {
        self.lists.lock().seen.get(&name.to_string()).cloned()
    }

    async fn note_seen(&self, name: &Name, version: &Version) {
        self.lists.lock().seen.insert(name.to_string(), version.clone());
    }

    /// Simulated readers enter the ring on their own, so links need no addresses.
    async fn hosts_for(&self, _: BlockHash) -> Result<Vec<Host>, Error> {
        Ok(Vec::new())
    }

    fn point(&self, _: &mut Link, _: &[Host]) {}

    async fn reached(&self, step: Step) {
        *self.step.lock() = Some(step);
        // Hands control back to `Publishing::run_to`.
        tokio::task::yield_now().await;
    }
}

/// What a [`SimHome`] wanted at one moment.
pub struct Snapshot {
    home: SimHome,
    wanted: Wanted,
}

impl KeptContent for Snapshot {
    type Error = Error;

    fn ledger(&self) -> &Ledger {
        &self.home.ledger
    }

    fn wanted(&self) -> &Wanted {
        &self.wanted
    }

    async fn reload(&self) -> Result<Self, Error> {
        Ok(self.home.snapshot())
    }

    async fn list_missing(&self, _: &Files, agenda: &Agenda) {
        for (series, id) in &agenda.unlisted {
            // What stays unlisted makes the release, or `tend`, fail.
            let _ = self.home.list(series, *id, self.wanted[series][id]).await;
        }
    }
}
