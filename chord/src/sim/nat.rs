//! NAT in the simulated network: who can call whom, and whether that takes a relay.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use tokio::time::Instant;

use super::{Endpoint, Network, State};
use crate::{CallError, Capabilities, Host, PeerId, Protocol, Transport};

/// The longest that a host takes to notice that its relay is back.
const LONGEST_RECONNECT: Duration = Duration::from_secs(5);

/// The kind of router that a machine is behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Nat {
    /// A hole punch works, so a caller needs a relay only for its first call.
    Cone,
    /// Every call needs a relay.
    Symmetric,
}

pub(super) struct Router {
    nat: Nat,
    /// The machine's relays, each with the time from which the machine has a reservation there.
    relays: BTreeMap<PeerId, Instant>,
    /// The callers that have a direct connection to the running process.
    pub punched: BTreeSet<PeerId>,
}

impl Network {
    /// Adds a member behind `nat`, which other hosts reach through any of `relays` that is up.
    /// Relayed traffic adds no delay and does not use the relay's uplink.
    pub fn add_member_behind(&self, nat: Nat, relays: &[Host]) -> Arc<Endpoint> {
        let peer = self.add_member().local().id();
        let circuit = |relay: &Host| relay.addrs().first()?.circuit_via(relay.id());
        let host = Host::new(peer, relays.iter().filter_map(circuit).collect());
        if let Some(machine) = self.0.lock().machines.get_mut(&peer) {
            let relays = relays.iter().map(|relay| (relay.id(), Instant::now())).collect();
            machine.nat = Some(Router { nat, relays, punched: BTreeSet::new() });
        }
        self.restart(&host)
    }

    /// Sets whether the program on the machine of `peer` can call hosts behind NAT. A program that
    /// cannot is also too old to speak [`Protocol::V2`].
    pub fn set_uses_relays(&self, peer: PeerId, uses_relays: bool) {
        if let Some(machine) = self.0.lock().machines.get_mut(&peer) {
            (machine.protocol, machine.capabilities) = match uses_relays {
                true => (Protocol::V2, Capabilities::OWN),
                false => (Protocol::V1, Capabilities::NONE),
            };
        }
    }
}

impl State {
    /// Records that `peer` has started. Each host that uses it as a relay renews its reservation
    /// after a random delay.
    pub(super) fn start_relaying(&mut self, peer: PeerId) {
        let routers = self.machines.values_mut().filter_map(|machine| machine.nat.as_mut());
        for reserved_at in routers.filter_map(|router| router.relays.get_mut(&peer)) {
            *reserved_at = Instant::now() + LONGEST_RECONNECT.mul_f64(self.rng.f64());
        }
    }

    /// Fails if `from` has no way through the NAT of `to`.
    pub(super) fn traverse(&mut self, from: PeerId, to: PeerId) -> Result<(), CallError> {
        let Some(router) = self.router(to) else { return Ok(()) };
        let is_usable = |(relay, reserved_at): (&PeerId, &Instant)| {
            let is_cut = [from, to].iter().any(|end| self.cuts.contains(&(*end, *relay)));
            !is_cut
                && *reserved_at <= Instant::now()
                && self.machines.get(relay).is_some_and(|machine| machine.port.is_some())
        };
        let has_way = router.punched.contains(&from) || router.relays.iter().any(is_usable);
        if !self.uses_relays(from) || !has_way {
            return Err(CallError::Unreachable("it is behind NAT".into()));
        }
        let is_symmetric =
            |peer| self.router(peer).is_some_and(|router| router.nat == Nat::Symmetric);
        if !is_symmetric(from) && !is_symmetric(to) {
            let router = self.machines.get_mut(&to).and_then(|machine| machine.nat.as_mut());
            if let Some(router) = router {
                router.punched.insert(from);
            }
        }
        Ok(())
    }

    pub(super) fn is_relayed(&self, from: PeerId, to: PeerId) -> bool {
        self.router(to).is_some_and(|router| {
            router.nat == Nat::Symmetric && !router.relays.contains_key(&from)
        })
    }

    pub(super) fn uses_relays(&self, peer: PeerId) -> bool {
        self.capabilities(peer).contains(Capabilities::RELAYS)
    }

    fn router(&self, peer: PeerId) -> Option<&Router> {
        self.machines.get(&peer)?.nat.as_ref()
    }
}
