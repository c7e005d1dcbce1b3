//! Recording what a download cannot fetch, so that it can continue with the rest.

use std::{collections::BTreeSet, sync::Arc};

use chordfs_blockstore::BlockHash;
use parking_lot::Mutex;

use super::plan::StagedPath;
use crate::Error;

const MAX_NAMED: usize = 1000;

/// The files and folders of a download that have blocks which no host has. Clones share the same
/// list.
#[derive(Clone, Debug, Default)]
pub struct Losses(Arc<Mutex<Lost>>);

#[derive(Clone, Debug, Default)]
struct Lost {
    first: Option<BlockHash>,
    paths: BTreeSet<Vec<u8>>,
}

impl Losses {
    /// Up to a thousand paths, relative to the top of the content. An empty path means the top
    /// itself.
    pub fn paths(&self) -> Vec<Vec<u8>> {
        self.0.lock().paths.iter().cloned().collect()
    }

    pub(super) fn note(&self, place: &StagedPath, block: BlockHash) {
        let Lost { first, paths } = &mut *self.0.lock();
        first.get_or_insert(block);
        if paths.len() < MAX_NAMED {
            paths.insert(place.path_inside());
        }
    }

    /// Fails if anything was lost, and then copies the losses to `report`. Several saves may share
    /// one `report`, so each save judges its outcome by its own list instead.
    pub(super) fn check(&self, report: &Self) -> Result<(), Error> {
        let lost = self.0.lock().clone();
        let Some(first) = lost.first else { return Ok(()) };
        *report.0.lock() = lost;
        Err(Error::Incomplete(first))
    }
}
