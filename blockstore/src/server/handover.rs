//! Leaving for good: every item goes to the hosts that will hold it afterwards.

use std::sync::{Arc, atomic::Ordering};

use chordfs_chord::{Host, PeerId, RingId};

use super::{Server, ServerState};
use crate::{
    Error,
    client::place::{Placed, Terms},
    replicator::is_leased,
    store::Listed,
};

/// How far a handover has come.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Handover {
    /// The bytes of the items that have been processed so far.
    pub done_bytes: u64,
    /// The bytes that had to be sent to other hosts. Each copy counts separately.
    pub sent_bytes: u64,
    /// The items that are left with fewer than k copies.
    pub short_items: u64,
}

/// A guard that lets the host accept items again if the handover fails or is cancelled.
struct Leaving<'a>(Option<&'a ServerState>);

impl Drop for Leaving<'_> {
    fn drop(&mut self) {
        if let Some(server) = self.0 {
            server.is_leaving.store(false, Ordering::Relaxed);
            // Make other hosts offer again the items that were refused during the handover.
            server.store.change_revision();
        }
    }
}

impl Server {
    /// Counts the leased items that no other live host has. Copies on the hosts in `also_going` are
    /// ignored.
    pub async fn count_last_copies(&self, also_going: &[PeerId]) -> Result<u64, Error> {
        self.state.count_last_copies(also_going, is_leased).await
    }

    /// Copies every item to the hosts that will hold it once this host is gone, and refuses new
    /// items from then on. If leaving would lose an item that is still leased, this fails with
    /// [`Error::LastCopy`] and the server carries on as before.
    pub async fn hand_over(&self, mut progress: impl FnMut(Handover)) -> Result<Handover, Error> {
        let server = &self.state;
        server.is_leaving.store(true, Ordering::Relaxed);
        let mut leaving = Leaving(Some(server));
        server.client.ring().clear_cache();
        let (replicator, terms) = (server.replicator(), Terms::storing(server.client.replicas()));
        let (mut handover, mut stranded, mut from) = (Handover::default(), 0, Some(RingId::ZERO));
        while let Some((span, hosts)) = replicator.next_arc(&mut from).await? {
            let others =
                hosts.into_iter().filter(|host| host.id() != server.me()).collect::<Arc<_>>();
            let offered = replicator.offer_all(
                span,
                others,
                terms,
                |_| true,
                |listed, placed| {
                    handover.done_bytes += listed.len as u64;
                    server.note_sent(listed, placed);
                    handover.sent_bytes += u64::from(placed.sent) * listed.len as u64;
                    handover.short_items += u64::from(placed.copies < terms.wanted);
                    stranded +=
                        u64::from(placed.copies == 0 && !placed.is_crowded && is_leased(listed));
                    progress(handover);
                },
            );
            offered.await?;
        }
        if stranded > 0 {
            return Err(Error::LastCopy(stranded));
        }
        leaving.0 = None;
        Ok(handover)
    }
}

impl ServerState {
    pub(super) async fn count_last_copies(
        &self,
        also_going: &[PeerId],
        chosen: fn(&Listed) -> bool,
    ) -> Result<u64, Error> {
        let replicator = self.replicator().only_asking();
        let (mut alone, mut from) = (0, Some(RingId::ZERO));
        while let Some((span, hosts)) = replicator.next_arc(&mut from).await? {
            let stays = |host: &Host| host.id() != self.me() && !also_going.contains(&host.id());
            let others = hosts.into_iter().filter(stays).collect();
            let count = |_: &_, placed: &Placed| alone += u64::from(placed.copies == 0);
            replicator.offer_all(span, others, Terms::storing(1), chosen, count).await?;
        }
        Ok(alone)
    }
}
