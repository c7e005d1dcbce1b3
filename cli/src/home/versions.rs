//! `seen/`: the newest version of each name that this home has read, for rollback protection.

use chordfs_blockstore::{BlockHash, Record};
use chordfs_fs_layer::{Name, Version};

use super::Home;
use crate::error::Result;

impl Home {
    pub(crate) fn seen_version(&self, name: &Name) -> Result<Option<Version>> {
        let record = self.read(&file(name))?.and_then(|bytes| Record::from_bytes(bytes.into()));
        Ok(record.and_then(|record| Version::from_record(name, record)))
    }

    pub(crate) fn save_seen_version(&self, name: &Name, version: &Version) -> Result<()> {
        self.write(&file(name), version.record().as_bytes())
    }
}

fn file(name: &Name) -> String {
    format!("seen/{:.32}", BlockHash::of(name.to_string().as_bytes()))
}
