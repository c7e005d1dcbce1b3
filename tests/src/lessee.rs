//! A simulated home that publishes, mirrors and releases through its ledger, in the steps that the
//! command takes.

use std::{path::Path, time::Duration};

use anyhow::{Result, ensure};
use bytes::Bytes;
use chordfs_blockstore::{BlockHash, Identity, Lease};
use chordfs_fs_layer::{Draft, Files, Ledger, PublishOptions, Root, Source, Wanted};
use parking_lot::Mutex;
use tempfile::TempDir;

use crate::storage::Storage;

/// A member with no node.
pub struct Lessee {
    /// The ring as it sees it.
    pub files: Files,
    ledger: Ledger,
    wanted: Mutex<Wanted>,
    folder: TempDir,
}

impl Lessee {
    /// The home `account` of the member with the key `number`.
    pub async fn new(ring: &Storage, number: u8, account: u32) -> Result<Self> {
        Self::on(Files::new(ring.client(true).await?), number, account)
    }

    /// The same for a home that reaches the ring through `files`.
    pub fn on(files: Files, number: u8, account: u32) -> Result<Self> {
        // In memory where there is that, since a ledger syncs every change.
        let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir())?;
        let key = Identity::from_secret([number; 32]);
        let ledger = Ledger::new(folder.path().join("leases"), key, account, Duration::ZERO);
        Ok(Self { files, ledger, wanted: Mutex::default(), folder })
    }

    /// Where its ledger is.
    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    /// The series and id of all that it keeps alive.
    pub fn wanted(&self) -> Vec<(String, BlockHash)> {
        let wanted = self.wanted.lock();
        wanted.iter().flat_map(|(series, ids)| ids.keys().map(|id| (series.clone(), *id))).collect()
    }

    /// Its ledger.
    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// Publishes `bytes` as a lease set of `series`.
    pub async fn publish(&self, series: &str, bytes: Bytes, lease: Lease) -> Result<BlockHash> {
        let files = Files::new(self.files.client().on_behalf_of(self.ledger.lessee().await?));
        let draft = Draft::new(&files, lease, self.path());
        let publish = async {
            let mut stored =
                draft.store(Source::Bytes(bytes).into(), &PublishOptions::default()).await?;
            let lease_set = self.ledger.begin(series, stored.root.id).await?;
            let files = Files::new(self.files.client().on_behalf_of(lease_set.lessee()));
            lease_set.add_draft(&draft).await?;
            draft.commit(&files, &mut stored).await?;
            lease_set.file(lease, true).await?;
            lease_set.settle(&files, lease).await?;
            anyhow::Ok(stored.root.id)
        };
        let id = publish.await.inspect(|id| self.want(series, *id, lease));
        draft.end().await;
        id
    }

    /// Takes leases on what another has published.
    pub async fn mirror(&self, series: &str, id: BlockHash) -> Result<()> {
        let lease_set = self.ledger.begin(series, id).await?;
        ensure!(
            lease_set.add_tree(&self.files, Root::plain(id).into()).await?,
            "a manifest is lost"
        );
        lease_set.file(Lease::YEAR, true).await?;
        lease_set.renew(&self.files, Lease::YEAR).await?;
        self.want(series, id, Lease::YEAR);
        Ok(())
    }

    /// Stops wanting `id`, and leaves its leases to run out.
    pub fn unpublish(&self, series: &str, id: BlockHash) {
        self.wanted.lock().entry(series.into()).or_default().remove(&id);
    }

    /// Stops wanting `id`, and ends its leases. Returns the bytes released.
    pub async fn release(&self, series: &str, id: BlockHash) -> Result<u64> {
        self.unpublish(series, id);
        let (wanted, series) = (self.wanted.lock().clone(), series.to_owned());
        self.ledger.end(&wanted, move |of, other| of == series && other == id).await?;
        Ok(self.ledger.release(&self.files, &wanted).await?.bytes)
    }

    /// Ends the leases of all that it does not want, whatever has become of it.
    pub async fn release_unwanted(&self) -> Result<()> {
        let wanted = self.wanted.lock().clone();
        self.ledger.end(&wanted, |_, _| true).await?;
        self.tend().await
    }

    /// Does what is due, as a node would.
    pub async fn tend(&self) -> Result<()> {
        let wanted = self.wanted.lock().clone();
        let agenda = self.ledger.review(&wanted).await?;
        ensure!(agenda.unlisted.is_empty(), "the ledger has lost what is wanted");
        for (series, _) in agenda.renewals.iter().filter(|(_, until)| until.is_zero()) {
            self.ledger.renew(&self.files, series, &wanted[series]).await?;
        }
        Ok(self.ledger.release(&self.files, &wanted).await.map(drop)?)
    }

    fn want(&self, series: &str, id: BlockHash, lease: Lease) {
        self.wanted.lock().entry(series.into()).or_default().insert(id, lease);
    }
}
