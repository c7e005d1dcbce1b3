//! Keeping the [`Directory`] filled, and checking lookups against it.

use std::{convert::Infallible, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, sleep_until, timeout};

use super::{
    directory::{Card, Directory, Reply},
    lookup::Listing,
    wire::{Introduction, Request},
};
use crate::{Host, Lookup, Position, Ring, RingId, Service, compat};

const ASKED_AT_ONCE: usize = 4;
/// How long a lookup waits for the hosts that it contradicts. Most of them have simply been switched off.
const PATIENCE: Duration = Duration::from_secs(1);
/// How many hosts an introduction names.
const MENTIONS: usize = 8;

/// Ends the directory when its upkeep stops, because its cards would go stale.
struct Kept<'a>(&'a Ring);

impl Drop for Kept<'_> {
    fn drop(&mut self) {
        *self.0.0.directory.lock() = None;
    }
}

impl Ring {
    /// While this runs, the host learns every other host's positions from that host, and corrects its lookups by
    /// them. It also answers readers who doubt a lookup.
    #[doc(hidden)]
    pub async fn keep_directory(&self) -> Infallible {
        *self.0.directory.lock() = Some(Directory::default());
        let (_kept, mut own, mut asking) = (Kept(self), None, FuturesUnordered::new());
        let mut next_look = Instant::now();
        loop {
            let now = self.own_card();
            let neighbours = (next_look <= Instant::now()).then(|| {
                next_look = Instant::now() + self.0.config.probe_every;
                crate::types::host::distinct_hosts(self.0.table.lock().known())
            });
            self.with_directory(|directory| {
                if own.replace(now.clone()).as_ref() != Some(&now) {
                    directory.ask_all();
                }
                directory.take(now);
                neighbours.iter().flatten().for_each(|host| _ = directory.hear_of(host));
                while asking.len() < ASKED_AT_ONCE
                    && let Some(host) = directory.next_due()
                {
                    asking.push(self.ask_for_card(host));
                }
            });
            tokio::select! {
                biased;
                Some(()) = asking.next() => {}
                () = self.0.directory_has_work.notified() => {}
                () = sleep_until(next_look) => {}
            }
        }
    }

    fn with_directory<T>(&self, work: impl FnOnce(&mut Directory) -> T) -> Option<T> {
        self.0.directory.lock().as_mut().map(work)
    }

    pub(crate) fn has_directory(&self) -> bool {
        self.0.directory.lock().is_some()
    }

    /// Whether the host of `position` has said that it holds no such position.
    pub(crate) fn is_disowned(&self, position: &Position) -> bool {
        position.peer() != self.0.id
            && self.with_directory(|directory| directory.disowns(position)) == Some(true)
    }

    /// Takes note that a call to `host` has failed.
    pub(crate) fn doubt_card(&self, host: &Host) {
        if self.with_directory(|directory| directory.doubt(host)) == Some(true) {
            self.0.directory_has_work.notify_one();
        }
    }

    /// Has the successor lists copied anew if they may lack positions that were disowned.
    fn note_growth(&self) {
        if self.with_directory(|directory| std::mem::take(&mut directory.has_grown)) == Some(true) {
            self.0.table.lock().doubt_successors();
        }
    }

    fn own_card(&self) -> Card {
        let host = self.0.me.lock().clone();
        let table = self.0.table.lock();
        Card {
            host,
            positions: table
                .vnodes()
                .iter()
                .map(|own| (own.view().position.index(), !own.is_dormant))
                .collect(),
        }
    }

    async fn ask_for_card(&self, host: Host) {
        let digest = self.with_directory(|directory| directory.digest()).unwrap_or_default();
        let request = Request::Introduce { card: self.own_card(), digest }.encode();
        // Most silent hosts here are long gone, so this call must not make them recent failures.
        let reply =
            self.0.transport.call(&host, Service::RING, request, self.0.config.patience).await;
        let (reply, others) = match reply.and_then(|reply| Ok(reply.head::<Introduction>()?)) {
            Ok(Introduction { card, others }) if card.host.id() == host.id() => {
                (Reply::Card(card), others)
            }
            Err(error) if compat::is_unknown_request(&error) => (Reply::Unknown, Vec::new()),
            _ => (Reply::Silence, Vec::new()),
        };
        self.with_directory(|directory| directory.note(host.id(), reply));
        self.note_growth();
        self.hear_of(others.iter().take(MENTIONS));
        self.0.card_has_come.notify_waiters();
    }

    fn hear_of<'a>(&self, hosts: impl Iterator<Item = &'a Host>) {
        if self.with_directory(|directory| hosts.filter(|host| directory.hear_of(host)).count())
            > Some(0)
        {
            self.0.directory_has_work.notify_one();
        }
    }

    /// Takes the `card` of a caller whose directory has this `digest`.
    pub(crate) fn introduce(
        &self,
        card: Card,
        digest: u64,
        rng: &mut fastrand::Rng,
    ) -> Introduction {
        let others = self.with_directory(|directory| {
            directory.take(card);
            let count = if directory.digest() == digest { 0 } else { MENTIONS };
            rng.choose_multiple(directory.present().cloned(), count)
        });
        self.note_growth();
        Introduction { card: self.own_card(), others: others.unwrap_or_default() }
    }

    /// What follows `key` by this host's directory, unless it has none that is whole.
    pub(crate) fn recall(&self, key: RingId) -> Option<Listing> {
        let table = self.0.table.lock();
        let recall = |directory: &mut Directory| {
            (!directory.is_full())
                .then(|| directory.recall(key, table.neighbours(), self.listed_hosts()))
        };
        self.with_directory(recall)??
    }

    /// Corrects `lookup` by what the hosts that it contradicts say about themselves. This sends nothing if the lookup
    /// agrees with the directory.
    pub(crate) async fn checked(&self, key: RingId, lookup: Lookup) -> Lookup {
        let hosts = self.listed_hosts();
        self.hear_of(lookup.positions().map(|position| position.host()));
        let Some(mut found) =
            self.with_directory(|directory| directory.compare(key, &lookup, hosts, PATIENCE))
        else {
            return lookup;
        };
        for host in found.to_ask {
            let ring = self.clone();
            tokio::spawn(async move { ring.ask_for_card(host).await });
        }
        found.awaited.retain(|peer| !self.is_suspect(*peer));
        let answers = async {
            loop {
                let card_has_come = self.0.card_has_come.notified();
                let is_waiting = |directory: &mut Directory| {
                    found.awaited.iter().any(|peer| directory.is_awaited(*peer))
                };
                match self.with_directory(is_waiting) {
                    Some(true) => card_has_come.await,
                    _ => return,
                }
            }
        };
        let _with_those_that_came = timeout(PATIENCE, answers).await;
        let corrected =
            self.with_directory(|directory| directory.correct(key, &lookup, hosts)).flatten();
        corrected.and_then(|listing| lookup.with_listing(key, listing)).unwrap_or(lookup)
    }
}
