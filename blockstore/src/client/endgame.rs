//! Sharing out a download's last blocks, so that all hosts finish together.
//!
//! A connection on a long path needs many round trips to speed up when the others fall idle. If one host still owes a
//! large backlog then, the link stays half empty until it has sent that. So the last blocks are handed out late, and only
//! to hosts that would send them in time.

use std::{collections::BTreeMap, time::Duration};

use chordfs_chord::PeerId;

/// The endgame begins when no block has been queued for this long, because a reader that has more to fetch keeps
/// topping the queue up. On a slow link that also happens earlier, which changes nothing, because much time is left then.
pub(super) const BEGINS_AFTER: Duration = Duration::from_millis(300);
/// A host gets no further block while its backlog would take this share of the time that is left. The hosts' speeds
/// change too much to plan further ahead.
const BACKLOG_SHARE: f64 = 0.4;
/// A backlog of this many round trips, or of `MIN_BACKLOG`, is always allowed. With less, the host would run out of
/// requests whenever a lost packet holds its replies back.
const MIN_BACKLOG_ROUND_TRIPS: u32 = 3;
const MIN_BACKLOG: Duration = Duration::from_millis(160);
/// The download is closing once the hosts together need no longer than this.
const CLOSING_TIME: Duration = Duration::from_secs(2);

/// What a host has yet to send, and how fast it sends.
pub(super) struct Backlog {
    pub bytes: usize,
    pub bytes_per_second: f64,
    pub round_trip: Duration,
}

/// The default allows everything, as does the endgame for a host of unknown speed.
#[derive(Default)]
pub(super) struct Endgame {
    backlogs: BTreeMap<PeerId, Backlog>,
    seconds_left: f64,
}

impl Backlog {
    fn seconds_with(&self, more: usize) -> f64 {
        (self.bytes + more) as f64 / self.bytes_per_second
    }
}

impl Endgame {
    /// `unasked` is the size of the blocks that no host has been asked for.
    pub fn new(backlogs: BTreeMap<PeerId, Backlog>, unasked: usize) -> Self {
        let owed: usize = backlogs.values().map(|backlog| backlog.bytes).sum();
        let rate: f64 = backlogs.values().map(|backlog| backlog.bytes_per_second).sum();
        Self { backlogs, seconds_left: (owed + unasked) as f64 / rate }
    }

    /// Whether the largest blocks should go first, which leaves the small ones to even out the hosts' finish. Until then
    /// blocks go in order, because a reader may be using them as they come.
    pub fn is_closing(&self) -> bool {
        !self.backlogs.is_empty() && self.seconds_left <= CLOSING_TIME.as_secs_f64()
    }

    /// Whether `peer`, which is one of `holders`, should be asked for a block of `len` bytes now. The quickest of the
    /// holders always should, at the latest when it has sent its backlog.
    pub fn allows(&self, peer: PeerId, len: usize, holders: impl Iterator<Item = PeerId>) -> bool {
        let Some(own) = self.backlogs.get(&peer) else { return true };
        let least = (own.round_trip * MIN_BACKLOG_ROUND_TRIPS).max(MIN_BACKLOG).as_secs_f64();
        let is_hungry = own.seconds_with(0) <= least.max(self.seconds_left * BACKLOG_SHARE);
        let mut others = holders.filter_map(|holder| self.backlogs.get(&holder));
        let seconds = own.seconds_with(len);
        is_hungry
            && (seconds <= self.seconds_left
                || others.all(|other| seconds <= other.seconds_with(len)))
    }

    pub fn note_asked(&mut self, peer: PeerId, len: usize) {
        if let Some(backlog) = self.backlogs.get_mut(&peer) {
            backlog.bytes += len;
        }
    }
}

#[cfg(test)]
mod tests {
    use chordfs_chord::Identity;

    use super::*;

    const BLOCK: usize = 250_000;

    /// Hosts with these backlogs in blocks and speeds in blocks a second, and then one host of unknown speed.
    fn endgame(
        hosts: &[(usize, f64)],
        round_trip_ms: u64,
        unasked: usize,
    ) -> (Endgame, Vec<PeerId>) {
        let id = |number| Identity::from_secret([number as u8; 32]).peer_id();
        let peers = Vec::from_iter((0..=hosts.len()).map(id));
        let backlog = |(blocks, rate): &(usize, f64)| Backlog {
            bytes: blocks * BLOCK,
            bytes_per_second: rate * BLOCK as f64,
            round_trip: Duration::from_millis(round_trip_ms),
        };
        let backlogs = peers.iter().copied().zip(hosts.iter().map(backlog)).collect();
        (Endgame::new(backlogs, unasked * BLOCK), peers)
    }

    fn allowed((endgame, peers): &(Endgame, Vec<PeerId>)) -> Vec<bool> {
        peers.iter().map(|peer| endgame.allows(*peer, BLOCK, peers.iter().copied())).collect()
    }

    #[test]
    fn a_backlog_is_topped_up_only_while_much_is_left_or_the_path_needs_it() {
        let hosts = [(5, 10.0), (1, 10.0)];
        assert_eq!(allowed(&endgame(&hosts, 80, 100)), [true, true, true]);
        assert_eq!(allowed(&endgame(&hosts, 80, 8)), [false, true, true]);
        assert_eq!(allowed(&endgame(&hosts, 300, 8)), [true, true, true]);

        let mut game = endgame(&hosts, 80, 8);
        (0..4).for_each(|_| game.0.note_asked(game.1[1], BLOCK));
        assert_eq!(allowed(&game), [false, false, true]);
    }

    #[test]
    fn blocks_go_in_order_until_the_end_is_known_to_be_near() {
        let is_closing = |hosts: &[_], unasked| endgame(hosts, 80, unasked).0.is_closing();
        assert!(is_closing(&[(1, 10.0)], 10));
        assert!(!is_closing(&[(1, 10.0)], 100) && !is_closing(&[], 1));
        assert!(!Endgame::default().is_closing());
    }

    #[test]
    fn a_slow_host_gets_a_last_block_only_if_no_holder_is_quicker() {
        let hosts = [(0, 0.5), (1, 10.0)];
        assert_eq!(allowed(&endgame(&hosts, 80, 100)), [true, true, true]);
        let game = endgame(&hosts, 80, 5);
        assert_eq!(allowed(&game), [false, true, true]);
        assert!(game.0.allows(game.1[0], BLOCK, [game.1[0], game.1[2]].into_iter()));
    }
}
