//! The addresses that a host advertises: its own, any that its router forwards to it, and circuit
//! addresses through its relays.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::Reservations;
use crate::{Addr, Host, PeerId, RingId, p2p::conn::listen, types::host::MAX_ADDRS};

pub(crate) struct Reach {
    pub id: PeerId,
    pub listening: Vec<Addr>,
    pub announced: Vec<Addr>,
    pub mapped: Mutex<Vec<Addr>>,
    pub reservations: Reservations,
    /// Whether members have failed to dial this host, however reachable its addresses look.
    pub is_undialable: AtomicBool,
}

/// From how much of the internet an address can be dialled.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Scope {
    Private,
    /// Ranks below public IPv4, because many networks lack IPv6 and home routers block inbound IPv6
    /// connections.
    Ipv6,
    Everywhere,
}

impl Reach {
    /// This host as it would advertise itself now.
    pub fn host(&self) -> Host {
        let circuits = self.reservations.addrs();
        let mut addrs = self.direct_addrs();
        addrs.truncate(MAX_ADDRS - circuits.len());
        Host::new(self.id, [addrs, circuits].concat())
    }

    pub fn needs_relay(&self) -> bool {
        self.own_scope().is_none_or(|scope| scope < Scope::Everywhere)
    }

    /// If this host needs relays, chooses them among the `members`, and their relays, whose
    /// addresses have a wider scope than this host's.
    pub async fn choose_relays(&self, members: &[Host]) {
        if !self.needs_relay() {
            return self.reservations.clear();
        }
        let mut candidates: Vec<_> =
            members.iter().cloned().chain(members.iter().flat_map(Host::relays)).collect();
        let own = self.own_scope();
        candidates.retain(|host| host.id() != self.id && scope(host.direct_addrs()) > own);
        // Ties are broken by a hash of both ids, so that hosts spread evenly over the relays.
        let spread =
            |host: &Host| RingId::of_key([*self.id.public_key(), *host.id().public_key()].concat());
        candidates.sort_by_key(|host| {
            (host.is_relayed(), std::cmp::Reverse(scope(host.direct_addrs())), spread(host))
        });
        candidates.dedup_by_key(|host| host.id());
        self.reservations.fill(candidates).await;
    }

    /// This host's addresses of the widest scope, if members have failed to dial it. The narrower
    /// addresses are left out because a member on the same network could reach them, which would
    /// prove nothing.
    pub fn doubted_addrs(&self) -> Vec<Addr> {
        if !self.is_undialable.load(Ordering::Relaxed) {
            return Vec::new();
        }
        let mut addrs = self.direct_addrs();
        let widest = scope(addrs.iter());
        addrs.retain(|addr| scope([addr].into_iter()) == widest);
        addrs
    }

    fn direct_addrs(&self) -> Vec<Addr> {
        if !self.announced.is_empty() {
            return self.announced.clone();
        }
        [self.mapped.lock().clone(), listen::dialable(&self.listening)].concat()
    }

    /// The widest scope of this host's direct addresses, or `None` if nobody can dial it.
    fn own_scope(&self) -> Option<Scope> {
        if self.is_undialable.load(Ordering::Relaxed) {
            return None;
        }
        // Announced addresses are assumed to be reachable until a member fails to dial them.
        if self.announced.is_empty() {
            scope(self.direct_addrs().iter())
        } else {
            Some(Scope::Everywhere)
        }
    }
}

fn scope<'a>(addrs: impl Iterator<Item = &'a Addr>) -> Option<Scope> {
    let of = |addr: &Addr| match addr.ip() {
        _ if addr.is_private() => Scope::Private,
        Some(ip) if ip.is_ipv6() => Scope::Ipv6,
        _ => Scope::Everywhere,
    };
    addrs.map(of).max()
}
