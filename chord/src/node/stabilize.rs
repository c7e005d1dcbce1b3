//! Keeping successors and predecessors right: stabilize, notify and rectify, as corrected
//! by Zave in "Reasoning about identifier spaces: how to make Chord correct" (2017).
//!
//! This code departs from Zave's in one way: a position whose view changes nudges its predecessor
//! to stabilize at once. Changes therefore spread as fast as the network allows, and the stabilize
//! interval can be long.

use std::sync::Arc;

use futures::{StreamExt, stream};
use tokio::time::timeout;

use super::{RingState, dormancy::Notifier};
use crate::{
    PeerId, Position, PositionIndex, Service,
    routing::{
        successors::Successors,
        table::VirtualNode,
        wire::{Neighbours, Rectified, Report, Request},
    },
    types::host::distinct_hosts,
};

/// How many predecessors one round walks back through. The next round goes on from there.
const MAX_WALK: usize = 32;
/// How many successors are tried at once after the first has failed.
const TRIES_AT_ONCE: usize = 16;

impl RingState {
    pub(super) async fn stabilize_loop(self: Arc<Self>, index: PositionIndex) {
        let Some(waker) = self.wakers.get(&index) else { return };
        loop {
            // A nudge and the timer both start a round.
            let _ = timeout(self.jittered(self.config().stabilize_every), waker.notified()).await;
            self.stabilize(index).await;
        }
    }

    /// The paper's `stabilize`, for one position: looks for a closer successor, copies the
    /// successor's list and notifies the successor. Returns its answer, if there was one.
    pub(super) async fn stabilize(&self, index: PositionIndex) -> Option<Rectified> {
        let me = self.position(index);
        let mut failed = Vec::new();
        let Some(found) = self.first_successor(&me, &mut failed).await else {
            // No successor answered, not even the position itself, which happens only when it is
            // dormant. With no other host left, it wakes up and forms the ring alone.
            self.set_dormant(index, false);
            return None;
        };
        let (mut successor, mut hint) = match found {
            Found::Unchanged => return Some(Rectified::Adopted),
            Found::View(view, hint) => (view, hint),
        };
        for _ in 0..MAX_WALK {
            let closer = hint.take().into_iter().chain(successor.predecessor.clone());
            let closer = closer
                .filter(|p| p.id().is_between(me.id(), successor.position.id()))
                .filter(|p| !failed.contains(&p.peer()) && !self.ring.is_disowned(p))
                .min_by_key(|p| me.id().distance_to(p.id()));
            let Some(closer) = closer else { break };
            // A position is adopted only if it answers. The 2001 protocol skipped this check.
            match self.ring.neighbours(&closer).await {
                Ok(Some(view)) => successor = view,
                _ => failed.push(closer.peer()),
            }
        }
        let is_settled = successor.predecessor.as_ref() == Some(&me);
        self.adopt(&me, &successor, is_settled);
        if is_settled {
            self.set_dormant(index, false);
            return Some(Rectified::Adopted);
        }
        // Remember the successor's present predecessor. If the successor dies before this join is
        // complete, that host may be the only way back into the ring.
        if let Some(displaced) =
            successor.predecessor.as_ref().filter(|p| !failed.contains(&p.peer()))
        {
            self.known.lock().hear_of(displaced.host());
        }
        let verdict = self.notify(&me, &successor.position).await?;
        self.follow_verdict(&me, &successor.position, verdict);
        let seen = successor.predecessor.map(|position| position.id());
        if matches!(verdict, Rectified::Kept(id) if Some(id) != seen) {
            self.wake(index);
        }
        Some(verdict)
    }

    /// The view of the closest successor that answers.
    async fn first_successor(&self, me: &Position, failed: &mut Vec<PeerId>) -> Option<Found> {
        let (first, known, hint) = {
            let mut table = self.table();
            let vnode = table.vnode(me.index())?;
            let hint = vnode.hint.take();
            let known = vnode.copied_version.filter(|_| hint.is_none());
            (vnode.view().successors.first().cloned(), known, hint)
        };
        if let Some(first) = first {
            let request = Request::Neighbours { of: first.index(), known };
            match self.ring.ask(first.host(), &request).await {
                Ok(Report::Unchanged) if known.is_some() => return Some(Found::Unchanged),
                Ok(Report::Current(view)) if view.position.id() == first.id() => {
                    return Some(Found::View(view, hint));
                }
                Ok(Report::Vacant) => {}
                _ => failed.push(first.peer()),
            }
        }
        let mut answers = stream::iter(self.fallbacks(me, failed))
            .map(|next| async move { (next.peer(), self.ring.neighbours(&next).await) })
            .buffered(TRIES_AT_ONCE);
        while let Some((peer, answer)) = answers.next().await {
            match answer {
                Ok(Some(view)) => return Some(Found::View(view, hint)),
                Ok(None) => {}
                Err(_) => failed.push(peer),
            }
        }
        None
    }

    /// The candidates for successor, closest first: the rest of the successor list and, in case the
    /// whole list has failed, the fingers and this host's own positions. The last resort is `me`
    /// itself.
    fn fallbacks(&self, me: &Position, failed: &[PeerId]) -> Vec<Position> {
        let table = self.table();
        let own = table.vnodes().iter().filter(|vnode| !vnode.is_dormant || vnode.id() == me.id());
        let own = own.map(|vnode| &vnode.view().position);
        let is_dormant =
            |id| table.vnodes().iter().any(|vnode| vnode.is_dormant && vnode.id() == id);
        let known = table.known().filter(|position| !is_dormant(position.id()));
        let mut all: Vec<_> = known.chain(own).filter(|p| !failed.contains(&p.peer())).collect();
        all.sort_by_key(|position| me.id().next().distance_to(position.id()));
        all.dedup_by_key(|position| position.id());
        // The candidates end at this host's next position, which always answers. Before that point,
        // one position of each host is enough, because a host's positions all fail together.
        let end = all.iter().position(|p| p.peer() == me.peer()).map_or(0, |at| at + 1);
        let hosts = distinct_hosts(all[..end].iter().copied());
        let first_of =
            |host: crate::Host| all.iter().find(|p| p.peer() == host.id()).copied().cloned();
        hosts.into_iter().filter_map(first_of).collect()
    }

    fn adopt(&self, me: &Position, successor: &Neighbours, is_settled: bool) {
        let list = if successor.position.id() == me.id() {
            Successors { entries: Vec::new(), wraps: true }
        } else {
            self.list_after(me, successor)
        };
        let newcomers = self.table().vnode(me.index()).and_then(|vnode| {
            // Until the successor has adopted this position, every round must notify it. If this
            // host's address changed during the round, the successor has adopted only the old
            // address, so the position is not settled.
            let is_settled = is_settled && vnode.view().position == *me;
            vnode.copied_version = is_settled.then_some(successor.version);
            let listed = &vnode.view().successors.entries;
            let is_new = |next: &&Position| !listed.iter().any(|old| old.host() == next.host());
            let newcomers = distinct_hosts(list.entries.iter().filter(is_new));
            let old_first = listed.first().map(Position::id);
            if let Some(successor) = list.first().filter(|new| Some(new.id()) != old_first) {
                tracing::debug!(position = ?me.id(), ?successor, "new successor");
            }
            vnode.set_successors(list).then_some(newcomers)
        });
        if let Some(newcomers) = newcomers {
            self.note_change(&newcomers);
            self.nudge_predecessor(me.index());
        }
    }

    pub(super) async fn notify(&self, me: &Position, successor: &Position) -> Option<Rectified> {
        let request = Request::Notify { to: successor.index(), from: me.clone() };
        let request = request.encode();
        // Allow twice the usual timeout, because the successor may itself wait for a dead
        // predecessor to time out before it answers.
        let idle_timeout = self.config().patience * 2;
        let reply = self.ring.call(successor.host(), Service::RING, request, idle_timeout).await;
        reply.ok()?.head().ok()
    }

    /// Adopts the notifier `from` as the predecessor if it is closer than the present predecessor,
    /// or if the present predecessor is dead. The notifier must first answer a ping, so that a host
    /// that nobody can reach gets no place in the ring.
    pub(super) async fn rectify(&self, index: PositionIndex, from: Notifier) -> Rectified {
        let notifier = from.position.clone();
        // Returns the present predecessor if it should keep its place against the notifier.
        let rival = |vnode: &VirtualNode| {
            vnode.view().predecessor.clone().filter(|present| {
                let is_closer = notifier.id().is_between(present.id(), vnode.id());
                present.id() != notifier.id() && self.stays(present, &from, is_closer)
            })
        };
        let checked = match self.table().vnode(index) {
            Some(vnode) if !vnode.is_dormant => rival(vnode),
            _ => return Rectified::Vacant,
        };
        if let Some(present) = &checked
            && self.ring.is_alive(present).await
        {
            return Rectified::Kept(present.id());
        }
        if !self.ring.is_alive(&notifier).await {
            tracing::debug!(?notifier, "refused as a predecessor: it cannot be dialled back");
            return Rectified::Undialable;
        }
        let displaced = {
            let mut table = self.table();
            let Some(vnode) = table.vnode(index).filter(|vnode| !vnode.is_dormant) else {
                return Rectified::Vacant;
            };
            if let Some(newcomer) = rival(vnode).filter(|now| Some(now) != checked.as_ref()) {
                return Rectified::Kept(newcomer.id());
            }
            if vnode.view().predecessor.as_ref() == Some(&notifier) {
                return Rectified::Adopted;
            }
            tracing::debug!(position = ?vnode.id(), predecessor = ?notifier, "new predecessor");
            vnode.set_predecessor(Some(notifier.clone()))
        };
        self.note_change(&[notifier.host().clone()]);
        let was_skipped = |displaced: &Position| {
            displaced.id().is_between(notifier.id(), index.id_for(self.ring.0.id))
                && checked.is_none()
        };
        if displaced.as_ref().is_some_and(was_skipped) {
            self.note_skip(notifier.peer());
        }
        if let Some(displaced) = displaced.filter(|_| checked.is_none()) {
            self.nudge(displaced);
        }
        Rectified::Adopted
    }

    pub(super) fn nudge_predecessor(&self, index: PositionIndex) {
        let predecessor =
            self.table().vnode(index).and_then(|vnode| vnode.view().predecessor.clone());
        if let Some(predecessor) = predecessor {
            self.nudge(predecessor);
        }
    }

    pub(super) fn nudge(&self, position: Position) {
        if position.peer() == self.ring.0.id {
            return self.wake(position.index());
        }
        let ring = self.ring.clone();
        let request = Request::Nudge { position: position.index() };
        tokio::spawn(async move { ring.ask::<()>(position.host(), &request).await });
    }
}

enum Found {
    /// The first successor answered that its view has not changed.
    Unchanged,
    /// The view of a live successor, and an optional hint at a position that may be a closer
    /// successor.
    View(Neighbours, Option<Position>),
}
