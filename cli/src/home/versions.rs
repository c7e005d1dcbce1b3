//! `seen/`: the newest version of each name that this home has read, for rollback protection.

use std::{
    fs::{File, TryLockError},
    time::Duration,
};

use chordfs_blockstore::{BlockHash, Record};
use chordfs_fs_layer::{Name, Version};
use tokio::time::{Instant, sleep};

use super::Home;
use crate::error::Result;

const LONGEST_WAIT: Duration = Duration::from_secs(120);
const RETRY_EVERY: Duration = Duration::from_millis(10);

impl Home {
    pub(crate) fn seen_version(&self, name: &Name) -> Result<Option<Version>> {
        let record = self.read(&file(name))?.and_then(|bytes| Record::from_bytes(bytes.into()));
        Ok(record.and_then(|record| Version::from_record(name, record)))
    }

    /// Takes the signing lock, waiting while another process of this home is signing a version, so
    /// that each process gets a unique version number at its first try. The lock is held while the
    /// returned file is open. After `LONGEST_WAIT`, or on a file system without locks, the caller
    /// proceeds without the lock, just as a publish from another home does.
    pub(crate) async fn turn_to_sign(&self) -> Option<File> {
        let open = |home: &Home| {
            let path = home.path.join("sign.lock");
            let file = File::options().create(true).append(true).open(&path)?;
            home.hand_to_owner(&path).map(|()| file)
        };
        let (file, deadline) = (self.run(open).await.ok()?, Instant::now() + LONGEST_WAIT);
        while matches!(file.try_lock(), Err(TryLockError::WouldBlock)) && Instant::now() < deadline
        {
            sleep(RETRY_EVERY).await;
        }
        Some(file)
    }

    pub(crate) fn save_seen_version(&self, name: &Name, version: &Version) -> Result<()> {
        self.write(&file(name), version.record().as_bytes())
    }
}

fn file(name: &Name) -> String {
    format!("seen/{:.32}", BlockHash::of(name.to_string().as_bytes()))
}
