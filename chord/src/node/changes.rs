//! Telling the layer above when its responsibilities change.

use std::{
    collections::{BTreeMap, VecDeque},
    fmt,
    sync::Arc,
};

use futures::Stream;

use super::RingState;
use crate::{Host, KeyRange, RingId, types::host::distinct_hosts};

/// A change in what a host is responsible for.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Change {
    /// These keys are now this host's.
    Gained(KeyRange),
    /// These keys are now another position's.
    Lost(KeyRange),
    /// The hosts that follow one of this host's positions have changed.
    Successors {
        /// The position.
        of: RingId,
        /// The hosts after it, each once, in ring order.
        hosts: Vec<Host>,
    },
}

/// The changes in one node's responsibilities, from
/// [`RingNode::changes`](crate::RingNode::changes).
///
/// Each read compares the current state with the state that was last reported. A slow reader
/// therefore misses no change that is still in effect, and no backlog builds up.
pub struct Changes {
    state: Arc<RingState>,
    reported: BTreeMap<RingId, Reported>,
    pending: VecDeque<Change>,
}

#[derive(Default)]
struct Reported {
    after: Option<RingId>,
    hosts: Vec<Host>,
}

impl fmt::Debug for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Changes").field("pending", &self.pending).finish_non_exhaustive()
    }
}

impl Changes {
    pub(super) fn new(state: Arc<RingState>) -> Self {
        Self { state, reported: BTreeMap::new(), pending: VecDeque::new() }
    }

    /// Waits for the next change, or returns `None` once the node has stopped. This method is
    /// cancel safe.
    pub async fn next(&mut self) -> Option<Change> {
        let state = self.state.clone();
        loop {
            let changed = state.changed.notified();
            if self.pending.is_empty() {
                self.compare()?;
            }
            match self.pending.pop_front() {
                Some(change) => return Some(change),
                None => changed.await,
            }
        }
    }

    /// The same changes as a [`Stream`].
    ///
    /// ```
    /// use chordfs_chord::{Config, Memory, RingNode, sim::Network};
    /// use futures::StreamExt;
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() {
    /// let node = RingNode::found(Network::new(1).add_member(), Config::default(), Memory::default());
    /// let mut changes = std::pin::pin!(node.changes().into_stream());
    /// assert!(changes.next().await.is_some());
    /// # }
    /// ```
    pub fn into_stream(self) -> impl Stream<Item = Change> {
        futures::stream::unfold(self, |mut changes| async {
            Some((changes.next().await?, changes))
        })
    }

    fn compare(&mut self) -> Option<()> {
        let table = self.state.table();
        table.vnodes().first()?;
        let mut gained = Vec::new();
        for vnode in table.vnodes() {
            let reported = self.reported.entry(vnode.id()).or_default();
            // A position without a predecessor keeps its range until it learns the new one.
            if let Some(now) = vnode.range() {
                match reported.after.replace(now.after) {
                    None => gained.push(now),
                    Some(was) if was == now.after => {}
                    Some(was) if now.after.is_between(was, now.last) => {
                        self.pending.push_back(Change::Lost(KeyRange::new(was, now.after)));
                    }
                    Some(was) => gained.push(KeyRange::new(now.after, was)),
                }
            }
            let hosts = distinct_hosts(&vnode.view().successors.entries);
            if reported.hosts != hosts {
                reported.hosts.clone_from(&hosts);
                self.pending.push_back(Change::Successors { of: vnode.id(), hosts });
            }
        }
        self.pending.extend(gained.into_iter().map(Change::Gained));
        Some(())
    }
}
