//! Sharing a ring with peers that lack [`Capabilities::RELAYS`](crate::Capabilities::RELAYS), and
//! so cannot call a relayed host.
//!
//! Chord needs neighbours to reach each other, so a relayed position must never stand next to a
//! position of such a peer. Where the two would meet, the relayed position goes *dormant*: it
//! leaves the ring, and comes back by itself once that neighbour has been upgraded or has gone.
//!
//! - If the peer is the successor, it cannot dial the relayed host back and refuses its notify.
//! - If the peer is the predecessor, it skips the relayed position and notifies the next position
//!   that it can reach. The notified host takes the skip as proof that the peer cannot use relays.
//!   From then on it keeps the peer as its predecessor, even if a relayed position is closer.
//!
//! A stranger (a non-member) without the capability only reads from the ring, and may be unable to
//! finish a lookup that leads to a relayed host. The host that it asks therefore claims to own
//! every key, and the layer above fetches on the stranger's behalf.

use super::RingState;
use crate::{
    PeerId, Position, PositionIndex,
    routing::{
        successors::Successors,
        wire::{Neighbours, Rectified},
    },
};

impl RingState {
    /// A view that presents one position as the whole ring, for a stranger that cannot use relays.
    /// Returns `None` if no neighbour is relayed, because the stranger can then use the true view.
    pub(super) fn view_as_whole_ring(&self, of: Option<PositionIndex>) -> Option<Neighbours> {
        let table = self.table();
        table.neighbours().find(|position| position.host().is_relayed())?;
        let position = match of {
            Some(index) => self.position(index),
            None => table.vnodes().first()?.view().position.clone(),
        };
        let successors = Successors { entries: Vec::new(), wraps: true };
        Some(Neighbours { predecessor: Some(position.clone()), position, successors, version: 0 })
    }

    /// Whether `present`, a live predecessor, keeps its place against `notifier`. The closer of the
    /// two normally wins, but a relayed position loses to a peer that has to skip it.
    pub(super) fn stays(&self, present: &Position, notifier: &Notifier, is_closer: bool) -> bool {
        if is_closer {
            notifier.position.host().is_relayed()
                && self.skips_relayed.lock().contains(&present.peer())
        } else {
            let has_skipped_it = !notifier.uses_relays
                && present.host().is_relayed()
                && present.peer() != self.ring.0.id;
            !has_skipped_it
        }
    }

    /// Records that `peer` has become a predecessor by skipping a relayed position.
    pub(super) fn note_skip(&self, peer: PeerId) {
        let table = self.table();
        let is_predecessor = |peer: &PeerId| {
            let mut predecessors =
                table.vnodes().iter().flat_map(|vnode| &vnode.view().predecessor);
            predecessors.any(|position| position.peer() == *peer)
        };
        let mut skipping = self.skips_relayed.lock();
        skipping.insert(peer);
        skipping.retain(is_predecessor);
    }

    /// Makes a relayed position dormant or active, according to how its `successor` answered its
    /// notify.
    pub(super) fn follow_verdict(&self, me: &Position, successor: &Position, verdict: Rectified) {
        let is_dormant = match verdict {
            Rectified::Adopted => false,
            Rectified::Undialable => true,
            // The successor kept a predecessor that is further away than this position. It does so
            // only if that predecessor cannot use relays.
            Rectified::Kept(id) if !id.is_between(me.id(), successor.id()) => true,
            Rectified::Kept(_) | Rectified::Vacant => return,
        };
        self.set_dormant(me.index(), is_dormant && self.host().is_relayed());
    }

    pub(super) fn set_dormant(&self, index: PositionIndex, is_dormant: bool) {
        let predecessor = {
            let mut table = self.table();
            let Some(vnode) = table.vnode(index).filter(|vnode| vnode.is_dormant != is_dormant)
            else {
                return;
            };
            tracing::debug!(position = ?vnode.id(), is_dormant, "a relayed position changes state");
            vnode.is_dormant = is_dormant;
            vnode.set_predecessor(None)
        };
        self.note_change(&[]);
        if let Some(predecessor) = predecessor {
            self.nudge(predecessor);
        }
    }

    pub(super) fn is_dormant(&self, index: PositionIndex) -> bool {
        self.table().vnode(index).is_some_and(|vnode| vnode.is_dormant)
    }
}

/// A position that has sent a notify, asking to become the predecessor.
pub(super) struct Notifier {
    pub position: Position,
    pub uses_relays: bool,
}
