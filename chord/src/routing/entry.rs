//! Finding entry points into a ring, for a client or joining node that has no routing table to
//! start lookups from.

use std::{
    future::ready,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use tokio::time::{sleep, timeout};

use super::{
    wire::{Neighbours, Request},
    witness::Witness,
};
use crate::{Addr, CallError, Error, Host, Lookup, PeerId, Ring, types::host::distinct_hosts};

/// How long to wait for an answer from one address before also trying the next.
pub(super) const STAGGER: Duration = Duration::from_millis(200);
/// How much later than another host the first one of a link may connect, and still be the one that is greeted.
const HEAD_START: Duration = Duration::from_millis(10);
const MAX_ENTRIES: usize = 32;

/// The hosts at which lookups start while the routing table is empty.
#[derive(Default)]
pub(crate) struct Entries {
    /// The entry hosts, best first.
    hosts: Vec<Host>,
    /// How many hosts at the end of `hosts` have failed. They are evicted when new hosts need the
    /// room.
    failed: usize,
    /// The other addresses that were given for connecting. They are tried again if every entry host
    /// fails or gives false answers.
    spare_addrs: Vec<Addr>,
    /// The host that answered the greeting, and the hosts that it listed as its successors.
    greeted: Vec<Host>,
    pub(super) witnesses: Vec<Arc<Witness>>,
}

impl Entries {
    pub fn hosts(&self) -> &[Host] {
        &self.hosts
    }

    pub fn learn(&mut self, lookup: &Lookup) {
        if !self.hosts.is_empty() {
            lookup.hosts().into_iter().for_each(|host| self.add(host));
        }
    }

    /// Makes `peer` the last to be asked.
    pub fn demote(&mut self, peer: PeerId) {
        let sound = &self.hosts[..self.hosts.len() - self.failed];
        self.failed += sound.iter().filter(|host| host.id() == peer).count();
        self.hosts.sort_by_key(|host| host.id() == peer);
    }

    pub fn add(&mut self, host: Host) {
        let sound = self.hosts.len() - self.failed;
        if sound < MAX_ENTRIES && !self.hosts.contains(&host) {
            self.hosts.insert(sound, host);
            if self.hosts.len() > MAX_ENTRIES {
                // Evict the host that failed longest ago.
                self.hosts.remove(sound + 1);
                self.failed -= 1;
            }
        }
    }
}

impl Ring {
    /// Finds a serving member at one of `addrs`, and returns its view.
    pub(crate) async fn enter(&self, addrs: &[Addr]) -> Result<Neighbours, Error> {
        let witnesses = Witness::all_at(addrs);
        // The other hosts that a link names hold its content too. Connecting to them during the first greeting saves two
        // round trips when the first blocks are fetched.
        let others =
            Vec::from_iter(witnesses.iter().take_while(|witness| witness.is_named()).skip(1));
        others.iter().for_each(|witness| _ = witness.dial(self));
        let has_connected = AtomicBool::new(false);
        let (entry, view) = tokio::select! {
            biased;
            found = self.find_entry(addrs, &[], &has_connected) => found?,
            Some(found) = self.greet_quickest(&others, &has_connected) => found,
        };
        witnesses.iter().for_each(|witness| witness.recognize(&entry));
        let spare_addrs =
            addrs.iter().filter(|addr| !entry.addrs().contains(addr)).cloned().collect();
        let greeted = distinct_hosts([&view.position].into_iter().chain(&view.successors.entries));
        *self.0.entries.lock() =
            Entries { hosts: vec![entry], failed: 0, spare_addrs, greeted, witnesses };
        Ok(view)
    }

    /// The host that answered when this handle [connected](Self::connect), and the successors that
    /// it listed. This sends no request.
    #[doc(hidden)]
    pub fn greeted_hosts(&self) -> Vec<Host> {
        self.0.entries.lock().greeted.clone()
    }

    /// Whether a member answers at `addr` now.
    #[doc(hidden)]
    pub async fn answers_at(&self, addr: &Addr) -> bool {
        self.greet(addr).await.is_ok()
    }

    /// Finds an entry host that is not in `tried`. It prefers a host that another lookup has added
    /// in the meantime, and otherwise dials the spare addresses.
    pub(crate) async fn spare_entry(&self, tried: &[PeerId]) -> Option<Host> {
        let addrs = {
            let entries = self.0.entries.lock();
            if let Some(host) = entries.hosts.iter().find(|host| !tried.contains(&host.id())) {
                return Some(host.clone());
            }
            entries.spare_addrs.clone()
        };
        let found = self.find_entry(&addrs, tried, &false.into()).await.ok().map(|(host, _)| host);
        let mut entries = self.0.entries.lock();
        entries
            .spare_addrs
            .retain(|addr| found.as_ref().is_some_and(|host| !host.addrs().contains(addr)));
        found.iter().for_each(|host| entries.add(host.clone()));
        found
    }

    /// Fails unless the entry host accepts this end as a member of its ring.
    pub(crate) async fn check_membership(&self) -> Result<(), Error> {
        let Some(entry) = self.0.entries.lock().hosts.first().cloned() else { return Ok(()) };
        Ok(self.ask(&entry, &Request::AmIMember).await?)
    }

    /// Greets the first of `witnesses` to connect, unless the usual entry host `has_connected` about as soon.
    async fn greet_quickest(
        &self,
        witnesses: &[&Arc<Witness>],
        has_connected: &AtomicBool,
    ) -> Option<(Host, Neighbours)> {
        let dials = FuturesUnordered::from_iter(
            witnesses.iter().map(|witness| witness.spawn_connect(self)),
        );
        let host = dials.filter_map(|dial| ready(dial.ok().flatten())).next().await?;
        sleep(HEAD_START).await;
        if has_connected.load(Ordering::Relaxed) {
            return None;
        }
        self.greet_host(host).await.ok()
    }

    /// Tries `addrs` in order. It sets `has_connected` once one of them has a connection.
    async fn find_entry(
        &self,
        addrs: &[Addr],
        except: &[PeerId],
        has_connected: &AtomicBool,
    ) -> Result<(Host, Neighbours), Error> {
        let mut waiting = addrs.iter();
        let mut attempts = FuturesUnordered::new();
        let mut failures = Vec::new();
        let mut refused = false;
        let greet = |addr| async move {
            let host = self.0.transport.discover(addr).await?;
            has_connected.store(true, Ordering::Relaxed);
            self.greet_host(host).await
        };
        loop {
            attempts
                .extend(waiting.next().map(|addr| greet(addr).map(move |greeted| (addr, greeted))));
            match timeout(STAGGER, attempts.next()).await {
                Ok(Some((_, Ok((host, _))))) if except.contains(&host.id()) => {}
                Ok(Some((_, Ok(greeted)))) => return Ok(greeted),
                Ok(Some((addr, Err(error)))) => {
                    refused |= matches!(Error::from(error.clone()), Error::NotMember);
                    failures.push(format!("{addr}: {error}"));
                }
                Ok(None) if refused => return Err(Error::NotMember),
                Ok(None) if addrs.is_empty() => {
                    return Err(Error::Unreachable("no address of a member is known".into()));
                }
                Ok(None) => {
                    failures.truncate(4);
                    return Err(Error::Unreachable(failures.join("; ")));
                }
                Err(_) => {}
            }
        }
    }

    pub(crate) async fn greet(&self, addr: &Addr) -> Result<(Host, Neighbours), CallError> {
        self.greet_host(self.0.transport.discover(addr).await?).await
    }

    async fn greet_host(&self, host: Host) -> Result<(Host, Neighbours), CallError> {
        let view: Neighbours = self.ask(&host, &Request::Greet).await?;
        if view.position.peer() == host.id() { Ok((host, view)) } else { Err(CallError::BadReply) }
    }
}
