//! How many copies the ring keeps, as far as a client knows.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicU8, Ordering},
};

use chordfs_chord::PeerId;
use parking_lot::Mutex;

use super::BlockClient;

const MAX_REPORTS: usize = 16;

pub(super) struct Replicas {
    guess: u8,
    believed: AtomicU8,
    /// What the first hosts have said. `None` for a member, who knows the number and believes no host.
    reports: Mutex<Option<BTreeMap<PeerId, u8>>>,
}

impl Replicas {
    pub fn guessed(guess: u8) -> Self {
        let guess = guess.clamp(1, BlockClient::MAX_REPLICAS);
        Self { guess, believed: guess.into(), reports: Mutex::new(Some(BTreeMap::new())) }
    }

    pub fn settle(&self) {
        *self.reports.lock() = None;
    }

    pub fn get(&self) -> u8 {
        self.believed.load(Ordering::Relaxed)
    }

    /// The number, but no less than the first guess, so that no host can talk a reader into asking only that host.
    pub fn at_least_guessed(&self) -> u8 {
        self.get().max(self.guess)
    }

    /// Believes the median of the reports.
    pub fn learn(&self, from: PeerId, replicas: u8) {
        let mut reports = self.reports.lock();
        let Some(reports) =
            reports.as_mut().filter(|all| all.len() < MAX_REPORTS && !all.contains_key(&from))
        else {
            return;
        };
        reports.insert(from, replicas.clamp(1, BlockClient::MAX_REPLICAS));
        let mut told = Vec::from_iter(reports.values().copied());
        told.sort_unstable();
        self.believed.store(told[told.len() / 2], Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_host_cannot_outvote_the_others_and_none_can_tell_a_member() {
        let (stranger, member) = (Replicas::guessed(3), Replicas::guessed(3));
        member.settle();
        for (host, told) in [(1, 2), (2, 2), (3, 1), (3, 1), (3, 1)] {
            [&stranger, &member].iter().for_each(|own| {
                own.learn(chordfs_chord::Identity::from_secret([host; 32]).peer_id(), told)
            });
        }
        assert_eq!((stranger.get(), stranger.at_least_guessed(), member.get()), (2, 3, 3));
    }
}
