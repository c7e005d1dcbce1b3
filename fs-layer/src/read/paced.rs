//! Reading for a consumer that may be slow or stop at any moment, such as a visitor of the gateway.
//!
//! The read-ahead window grows with the number of bytes consumed so far, and its memory comes from
//! a budget that all readers share.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use bytes::Bytes;
use futures::{
    FutureExt, Stream, StreamExt, TryStreamExt,
    future::BoxFuture,
    stream::{self, FuturesOrdered},
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::file::Piece;
use crate::{Error, File, Tree, format::tree_node::Part};

/// The most bytes that one reader may have in flight.
const MAX_WINDOW: u64 = 16 << 20;
/// A window is fetched in this many runs of chunks, so that the first run can be sent on while the
/// last is being requested.
const RUNS_PER_WINDOW: u64 = 8;

/// A budget for the bytes that all readers together may fetch ahead. Clones share the same budget.
#[derive(Clone, Debug)]
pub struct ReadAhead(Arc<Semaphore>);

/// A chunk, and the share of the budget that it holds until it is handed to the reader.
type Held = (Bytes, Option<OwnedSemaphorePermit>);

struct Reading {
    tree: Tree,
    range: Range<u64>,
    budget: ReadAhead,
    unopened: Vec<(u64, Part)>,
    unasked: VecDeque<Piece>,
    fetching: FuturesOrdered<BoxFuture<'static, Result<Vec<Held>, Error>>>,
    /// `asked` counts the bytes of all chunks that have been requested, and `taken` counts the
    /// bytes among them that have been passed on.
    asked: u64,
    run_lens: VecDeque<u64>,
    taken: u64,
}

impl ReadAhead {
    /// Creates a budget of `bytes` bytes.
    pub fn new(bytes: usize) -> Self {
        Self(Arc::new(Semaphore::new(bytes)))
    }
}

impl Tree {
    /// Like [`read`](Self::read), but with adaptive read-ahead. It starts with one chunk, which
    /// needs no budget, and then fetches ahead by up to half of the bytes consumed so far.
    pub fn read_paced(
        &self,
        file: &File,
        range: Range<u64>,
        budget: &ReadAhead,
    ) -> impl Stream<Item = Result<Bytes, Error>> + Send + use<> {
        let reading = Reading {
            tree: self.clone(),
            range,
            budget: budget.clone(),
            unopened: vec![(0, file.content)],
            unasked: VecDeque::new(),
            fetching: FuturesOrdered::new(),
            asked: 0,
            run_lens: VecDeque::new(),
            taken: 0,
        };
        let runs = stream::try_unfold(reading, |mut reading| async move {
            while reading.ask_for_a_run().await? {}
            reading.taken += reading.run_lens.pop_front().unwrap_or(0);
            Ok::<_, Error>(reading.fetching.try_next().await?.map(|run| (run, reading)))
        });
        runs.map_ok(|run| stream::iter(run).map(|(chunk, _permit)| Ok(chunk))).try_flatten()
    }
}

impl Reading {
    /// Requests the next run of chunks. Returns false if the window or the budget has no room, or
    /// if no chunks are left.
    async fn ask_for_a_run(&mut self) -> Result<bool, Error> {
        let window = (self.taken / 2).min(MAX_WINDOW);
        let (mut pieces, mut permits, before) = (Vec::new(), Vec::new(), self.asked);
        while self.asked - before <= window / RUNS_PER_WINDOW {
            if self.unasked.is_empty() {
                self.unasked.extend(
                    self.tree
                        .next_pieces(&mut self.unopened, &self.range)
                        .await?
                        .unwrap_or_default(),
                );
            }
            let Some(&piece) = self.unasked.front() else { break };
            let is_ahead = self.asked > self.taken;
            let may_be_ahead = is_ahead && self.asked - self.taken + piece.size <= window;
            let permit = may_be_ahead
                .then(|| self.budget.0.clone().try_acquire_many_owned(piece.size as u32).ok())
                .flatten();
            if is_ahead && permit.is_none() {
                break;
            }
            self.asked += piece.size;
            pieces.extend(self.unasked.pop_front());
            permits.push(permit);
        }
        if pieces.is_empty() {
            return Ok(false);
        }
        let chunks = self.tree.clone().read_pieces(pieces, self.range.clone());
        self.fetching
            .push_back(async move { Ok(chunks.await?.into_iter().zip(permits).collect()) }.boxed());
        self.run_lens.push_back(self.asked - before);
        Ok(true)
    }
}
