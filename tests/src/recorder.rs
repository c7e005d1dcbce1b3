//! Noting the blocks that a publisher sends, so that a simulation can name the blocks of a file
//! without knowing its format.

use std::collections::BTreeMap;

use chordfs_blockstore::{Block, BlockHash};
use chordfs_chord::{CallError, Host, Message, Service};
use parking_lot::Mutex;

use crate::intercept::{Interceptor, Next, Reply};

/// Notes the payloads of every request.
#[derive(Default)]
pub struct Recorder(Mutex<BTreeMap<BlockHash, Block>>);

impl Recorder {
    /// The distinct payloads that were sent since the last call.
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
        let blocks = request.payloads.iter().cloned().map(Block::new);
        self.0.lock().extend(blocks.map(|block| (block.hash(), block)));
        next(request)
    }
}
