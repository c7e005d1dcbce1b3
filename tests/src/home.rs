//! A simulated home. It publishes, follows the catalogue and releases with the shipped code.

use std::{
    collections::BTreeMap, fs, future::poll_fn, path::Path, sync::Arc, task::Poll, time::Duration,
};

use anyhow::{Result, ensure};
use bytes::Bytes;
use chordfs_blockstore::{BlockHash, Host, Identity, Lease};
use chordfs_chord::Charter;
use chordfs_fs_layer::{
    Agenda, Catalogue, CatalogueEntry, Error, Files, KeptContent, Ledger, Link, Name, Publication,
    Publisher, Receipt, Registry, Request, Root, Source, Step, Transaction, Version, View, Wanted,
};
use futures::future::LocalBoxFuture;
use parking_lot::Mutex;
use tempfile::TempDir;

use crate::{storage::Storage, trees::files_in};

/// A member that runs no node. Clones stand for processes that share the home.
#[derive(Clone)]
pub struct SimHome {
    /// The ring's files, as this home sees them.
    pub files: Files,
    /// The catalogue of its publisher key.
    pub catalogue: Catalogue,
    keys: Keys,
    lists: Arc<Mutex<Lists>>,
    folder: Arc<TempDir>,
    /// The last step that this process's publish has taken.
    step: Arc<Mutex<Option<Step>>>,
}

/// The numbers from which a home's keys are made.
#[derive(Clone, Copy)]
pub struct Keys {
    /// Its member key.
    pub member: u8,
    /// What tells it from other homes of that member.
    pub account: u32,
    /// Its publisher key.
    pub publisher: u8,
}

/// What a real home has in its folder, besides the ledger and the catalogue.
#[derive(Clone, Default)]
struct Lists {
    /// The series and the id of each mirror.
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
    /// The home `account` of the member with the key `number`. Each has a publisher key of its own.
    pub async fn new(ring: &Storage, number: u8, account: u8) -> Result<Self> {
        Self::on(Files::new(ring.client(true).await?), number, account)
    }

    /// The same for a home that reaches the ring through `files`.
    pub fn on(files: Files, number: u8, account: u8) -> Result<Self> {
        let keys =
            Keys { member: number, account: account.into(), publisher: number + 16 * account };
        Self::with_keys(files, keys, Duration::ZERO)
    }

    /// An empty home whose clock shows `unix_time`.
    pub fn with_keys(files: Files, keys: Keys, unix_time: Duration) -> Result<Self> {
        // A home syncs every change, so it is kept in memory where the system allows.
        let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir())?;
        let [member, publisher] =
            [keys.member, keys.publisher].map(|byte| Identity::from_secret([byte; 32]));
        // A fixed secret and the default charter, so that runs repeat.
        let ring = postcard::from_bytes(&postcard::to_stdvec(&([0u8; 32], Charter::default()))?)?;
        let ledger = Ledger::new(folder.path().join("leases"), member, keys.account, unix_time);
        let catalogue = Catalogue::new(folder.path().join("catalogue"), publisher, ring, ledger);
        Ok(Self {
            files,
            catalogue,
            keys,
            lists: Arc::default(),
            folder: folder.into(),
            step: Arc::default(),
        })
    }

    /// A copy of the home as it is now, on a machine whose clock shows `unix_time`.
    pub fn copy(&self, unix_time: Duration) -> Result<Self> {
        let copy = Self::with_keys(self.files.clone(), self.keys, unix_time)?;
        *copy.lists.lock() = self.lists.lock().clone();
        for file in files_in(self.path()) {
            let to = copy.path().join(file.strip_prefix(self.path())?);
            to.parent().map(fs::create_dir_all).transpose()?;
            fs::copy(file, to)?;
        }
        Ok(copy)
    }

    /// A process of this home that reaches the ring through `files`.
    pub fn through(&self, files: Files) -> Self {
        Self { files, ..self.clone() }
    }

    /// The folder that holds its ledger and its copy of the catalogue.
    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    /// Its ledger.
    pub fn ledger(&self) -> &Ledger {
        self.catalogue.ledger()
    }

    /// Its copy of the catalogue.
    pub fn view(&self) -> View {
        Catalogue::view_in(&self.path().join("catalogue")).expect("a readable catalogue")
    }

    /// The entries of its copy of the catalogue, for a log.
    pub fn describe(&self) -> String {
        let describe = |CatalogueEntry { publication, state, .. }: &CatalogueEntry| {
            format!("{} {:.4} {state:?}", publication.title(), publication.id)
        };
        Vec::from_iter(self.view().entries().map(describe)).join(", ")
    }

    /// Its name with this `label`.
    pub fn name(&self, label: &str) -> Result<Name> {
        Ok(Name { publisher: self.catalogue.author().peer_id(), label: label.parse()? })
    }

    /// The file name and the id of everything that it publishes or mirrors.
    pub fn wanted(&self) -> Vec<(String, BlockHash)> {
        let own = self.view().publications().into_iter().map(|own| (file_name(&own), own.id));
        own.chain(self.lists.lock().mirrors.iter().cloned()).collect()
    }

    /// Publishes `bytes` as a file that is called `file_name`.
    pub async fn publish(&self, file_name: &str, bytes: Bytes, lease: Lease) -> Result<BlockHash> {
        let mut request = Request { file_name: file_name.into(), ..Request::default() };
        request.options.lease = lease;
        Ok(self.start(request, Source::Bytes(bytes)).finish().await?.publication.id)
    }

    /// Prepares a process that publishes `source` as `request` says.
    pub fn start(&self, request: Request, source: Source) -> Publishing {
        let home = Self { step: Arc::default(), ..self.clone() };
        let step = home.step.clone();
        let publish = async move {
            let publisher =
                Publisher { files: &home.files, registry: &home, catalogue: &home.catalogue };
            let transaction = Transaction::begin(publisher, request, home.path()).await?;
            let stored = transaction.store(source.into()).await;
            transaction.finish(stored).await
        };
        Publishing { publish: Box::pin(publish), step }
    }

    /// Takes leases on what another home has published.
    pub async fn mirror(&self, series: &str, id: BlockHash) -> Result<()> {
        ensure!(self.list(series, id).await?, "a manifest is lost");
        self.lists.lock().mirrors.push((series.into(), id));
        Ok(())
    }

    /// Stops wanting `id` under `file_name`, and leaves its leases to run out.
    pub async fn unpublish(&self, file_name: &str, id: BlockHash) -> Result<()> {
        self.withdraw(|own| own.id == id && self::file_name(own) == file_name, false)
            .await
            .map(drop)
    }

    /// Stops wanting the unnamed file or the mirror `id`, and ends its leases. Returns the bytes
    /// released.
    pub async fn release(&self, file_name: &str, id: BlockHash) -> Result<u64> {
        let series = file_name.to_owned();
        self.lists.lock().mirrors.retain(|mirror| *mirror != (series.clone(), id));
        let own =
            self.withdraw(|own| own.id == id && self::file_name(own) == file_name, true).await?;
        let is_chosen = move |of: &str, other| of == series && other == id;
        Ok(own + self.snapshot().end(&self.files, is_chosen).await?.bytes)
    }

    /// Withdraws the `chosen` entries of its copy of the catalogue. With `ends_leases` it also ends
    /// their leases, and returns the bytes released.
    pub async fn withdraw(
        &self,
        chosen: impl Fn(&Publication) -> bool,
        ends_leases: bool,
    ) -> Result<u64> {
        let entries =
            self.view().entries().filter(|entry| chosen(&entry.publication)).cloned().collect();
        self.catalogue
            .push(&self.files, self.catalogue.withdraw(entries, ends_leases).await?)
            .await?;
        let released = self.catalogue.free_due(&self.files).await;
        self.catalogue.announce(&self.files).await;
        Ok(released?.bytes)
    }

    /// Ends the leases of everything that it publishes or mirrors.
    pub async fn release_all(&self) -> Result<()> {
        self.lists.lock().mirrors.clear();
        self.withdraw(|_| true, true).await?;
        self.snapshot().end(&self.files, |_, _| true).await?;
        self.tend().await
    }

    /// Follows the catalogue, and does the renewals and releases that are due, as a node would.
    pub async fn tend(&self) -> Result<()> {
        self.catalogue.sync(&self.files, true).await?;
        self.catalogue.confirm_all_claims(&self.files).await?;
        let kept = self.snapshot();
        kept.list_missing(&self.files, &self.ledger().review(&kept.wanted).await?).await;
        let agenda = self.ledger().review(&kept.wanted).await?;
        for (series, _) in agenda.renewals.iter().filter(|(_, until)| until.is_zero()) {
            self.ledger().renew(&self.files, series, &kept.wanted[series]).await?;
        }
        self.catalogue.free_due(&self.files).await?;
        ensure!(
            agenda.unlisted.is_empty(),
            "the ledger has lost {:?} of {}",
            agenda.unlisted,
            self.describe()
        );
        Ok(kept.release(&self.files).await.map(drop)?)
    }

    /// Lists the blocks of a mirror in the ledger and leases them. Returns whether it found them all.
    async fn list(&self, series: &str, id: BlockHash) -> Result<bool, Error> {
        let lease_set = self.ledger().begin(series, id).await?;
        let is_whole = lease_set.add_tree(&self.files, Root::plain(id).into()).await?;
        lease_set.file(Lease::YEAR, is_whole).await?;
        lease_set.renew(&self.files, Lease::YEAR).await.map(|()| is_whole)
    }

    fn snapshot(&self) -> Snapshot {
        let mut wanted = self.view().wanted();
        for (series, id) in &self.lists.lock().mirrors {
            wanted.entry(series.clone()).or_default().insert(*id, Lease::YEAR.into());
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
        self.home.ledger()
    }

    fn wanted(&self) -> &Wanted {
        &self.wanted
    }

    async fn reload(&self) -> Result<Self, Error> {
        Ok(self.home.snapshot())
    }

    async fn list_missing(&self, files: &Files, agenda: &Agenda) {
        // What stays unlisted makes the release, or `tend`, fail.
        let mirrors = self.home.lists.lock().mirrors.clone();
        for (series, id) in agenda.unlisted.iter().filter(|one| mirrors.contains(one)) {
            let _ = self.home.list(series, *id).await;
        }
        let _ = self.home.catalogue.list_missing(files, &agenda.unlisted).await;
    }
}
