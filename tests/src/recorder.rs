//! Noting the blocks that a publisher sends, so that a simulation can name the blocks of a file
//! without knowing its format.

use std::collections::BTreeMap;

use chordfs_blockstore::{Block, BlockHash, Record};
use chordfs_chord::{CallError, Host, Message, Service};
use parking_lot::Mutex;

use crate::intercept::{Interceptor, Next, Reply};

/// Notes the blocks in every request.
#[derive(Default)]
pub struct Recorder(Mutex<BTreeMap<BlockHash, Block>>);

impl Recorder {
    /// The distinct blocks that were sent since the last call.
    pub fn take(&self) -> Vec<Block> {
        std::mem::take(&mut *self.0.lock()).into_values().collect()
    }
}

impl Interceptor for Recorder {
    fn outgoing<'a>(
        &'a self,
        _: &'a Host,
        _: Service,
        request: Message,
        next: Next<'a, CallError>,
    ) -> Reply<'a, CallError> {
        let payloads = request.payloads.iter().cloned();
        let blocks =
            payloads.filter(|bytes| Record::from_bytes(bytes.clone()).is_none()).map(Block::new);
        self.0.lock().extend(blocks.map(|block| (block.hash(), block)));
        next(request)
    }
}
