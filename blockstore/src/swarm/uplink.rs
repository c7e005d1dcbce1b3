//! Sharing a reader's uplink among its neighbours.
//!
//! The kernel accepts a whole block at once, so a write does not show when the block has left. Each
//! reply therefore carries a ticket, which the neighbour hands back when the blocks have arrived. Few
//! tickets are out at a time. That keeps the uplink's queue short, so that the reader's own requests
//! and acknowledgements get through.

use std::{collections::BTreeMap, time::Duration};

use chordfs_chord::PeerId;
use tokio::time::Instant;

use super::window::Window;

/// This many neighbours are served at once whatever the window, so that the uplink is not idle while
/// one of them is slow or a ticket is on its way back.
const MIN_NEIGHBOURS: usize = 2;
/// A ticket is overdue after `OVERDUE_FACTOR` times the usual delay, within these bounds. It then
/// stops counting against the window, and its holder is refused until the ticket is back or forgotten.
const OVERDUE_FACTOR: u32 = 4;
const SOONEST_OVERDUE: Duration = Duration::from_secs(1);
const LATEST_OVERDUE: Duration = Duration::from_secs(8);
const FORGET_AFTER: Duration = Duration::from_secs(60);
const MAX_TICKETS: usize = 256;
/// An uplink is thin if no reply has ever left it in this time, and if the download is `THIN_FACTOR`
/// times as fast. It gives the others next to nothing, and its queue would hold up the download.
const THIN_DELAY: Duration = Duration::from_secs(1);
const THIN_FACTOR: f64 = 8.0;

#[derive(Default)]
pub(super) struct Uplink {
    window: Window,
    tickets: BTreeMap<u64, Ticket>,
    next_ticket: u64,
}

struct Ticket {
    holder: PeerId,
    bytes: usize,
    issued_at: Instant,
    is_overdue: bool,
}

impl Uplink {
    /// Whether any blocks are on their way.
    pub fn is_busy(&mut self) -> bool {
        self.note_overdue();
        self.tickets.values().any(|ticket| !ticket.is_overdue)
    }

    /// Whether serving would starve a download that has reached `download_rate` bytes a second.
    pub fn is_thin_beside(&self, download_rate: f64) -> bool {
        self.window.measured().is_some_and(|own| {
            own.least_delay > THIN_DELAY && own.bytes_per_second * THIN_FACTOR < download_rate
        })
    }

    pub fn refuses(&mut self, peer: PeerId) -> bool {
        self.note_overdue();
        self.tickets.len() >= MAX_TICKETS
            || self.tickets.values().any(|ticket| ticket.is_overdue && ticket.holder == peer)
    }

    pub fn has_room_for(&mut self, peer: PeerId) -> bool {
        self.note_overdue();
        let out = self.tickets.values().filter(|ticket| !ticket.is_overdue);
        let mut served: Vec<_> = out.map(|ticket| ticket.holder).collect();
        served.sort();
        served.dedup();
        self.window.has_room() || (served.len() < MIN_NEIGHBOURS && !served.contains(&peer))
    }

    pub fn issue(&mut self, holder: PeerId, bytes: usize) -> u64 {
        self.window.start(bytes);
        self.next_ticket += 1;
        let ticket = Ticket { holder, bytes, issued_at: Instant::now(), is_overdue: false };
        self.tickets.insert(self.next_ticket, ticket);
        self.next_ticket
    }

    /// Takes a ticket back, and returns how many bytes it was for.
    pub fn redeem(&mut self, holder: PeerId, number: u64) -> Option<usize> {
        self.tickets.get(&number).filter(|ticket| ticket.holder == holder)?;
        let Ticket { bytes, issued_at, is_overdue, .. } = self.tickets.remove(&number)?;
        // A late ticket still tells how slow the uplink is.
        if is_overdue {
            self.window.start(bytes);
        }
        self.window.finish(bytes, issued_at.elapsed());
        Some(bytes)
    }

    /// Drops the tickets of a neighbour that has gone.
    pub fn forget(&mut self, holder: PeerId) {
        for (_, ticket) in
            self.tickets.extract_if(.., |_, ticket| ticket.holder == holder && !ticket.is_overdue)
        {
            self.window.abandon(ticket.bytes);
        }
    }

    fn note_overdue(&mut self) {
        let usual = self.window.measured().map(|own| own.delay * OVERDUE_FACTOR);
        let limit = usual.unwrap_or(LATEST_OVERDUE).clamp(SOONEST_OVERDUE, LATEST_OVERDUE);
        for ticket in self.tickets.values_mut() {
            if !ticket.is_overdue && ticket.issued_at.elapsed() > limit {
                ticket.is_overdue = true;
                self.window.fail(ticket.bytes);
            }
        }
        self.tickets.retain(|_, ticket| ticket.issued_at.elapsed() < FORGET_AFTER);
    }
}

#[cfg(test)]
mod tests {
    use chordfs_chord::Identity;
    use chordfs_test_runtime::simulated_test;
    use tokio::time::sleep;

    use super::*;

    const CHUNK: usize = 256 << 10;

    #[simulated_test]
    async fn neighbours_that_keep_their_tickets_lose_their_place_to_others() {
        let [first, second, third] = [1, 2, 3].map(|n| Identity::from_secret([n; 32]).peer_id());
        let mut uplink = Uplink::default();
        let ticket = uplink.issue(first, CHUNK);
        assert!(!uplink.has_room_for(first) && uplink.has_room_for(second));
        uplink.issue(second, CHUNK);
        assert!(!uplink.has_room_for(third) && uplink.redeem(third, ticket).is_none());
        sleep(LATEST_OVERDUE * 2).await;
        assert!(uplink.has_room_for(third) && uplink.refuses(first) && !uplink.refuses(third));
        assert_eq!(uplink.redeem(first, ticket), Some(CHUNK));
        assert!(
            !uplink.refuses(first) && uplink.is_thin_beside(1e6) && !uplink.is_thin_beside(1e4)
        );
    }
}
