//! A seeded network in memory, for running the real protocol under faults.
//!
//! Run it on a current-thread tokio runtime with a paused clock, and give each node a
//! [`Config::seed`](crate::Config): the same seed then gives the same run. Messages are
//! encoded, size-checked and decoded as on a real network.

mod checker;
mod endpoint;
mod nat;

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    fmt,
    net::{Ipv4Addr, SocketAddr},
    num::NonZeroU64,
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{Addr, Capabilities, Host, Identity, PeerId, Protocol, Service, group::Group};

pub use self::{
    checker::{Snapshot, Violation},
    endpoint::Endpoint,
    nat::Nat,
};

/// The delays and losses of messages between hosts that are up and not cut off.
#[derive(Clone, Copy, Debug, Default)]
pub struct Conditions {
    /// The least one-way delay of any link.
    pub base_delay: Duration,
    /// Hosts lie at random in a square. A link's delay grows with its length, by this
    /// much for the length of one side.
    pub delay_across: Duration,
    /// A random extra delay of up to this much for each message, which reorders them.
    pub jitter: Duration,
    /// The chance that a message is lost for good, so that its call times out.
    pub loss: f64,
}

impl Conditions {
    /// Hosts spread over the world: one-way delays of 50 ms on average, as in the Chord papers.
    pub const WIDE_AREA: Self = Self {
        base_delay: Duration::from_millis(2),
        delay_across: Duration::from_millis(88),
        jitter: Duration::from_millis(4),
        loss: 0.0,
    };
}

/// What has been sent between different hosts, requests and replies alike.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// The number of messages.
    pub messages: u64,
    /// Their size, without what a real transport adds.
    pub bytes: u64,
}

impl Traffic {
    fn count(&mut self, len: usize) {
        self.messages += 1;
        self.bytes += len as u64;
    }
}

thread_local! {
    /// The networks that this thread has made.
    static NETWORKS: RefCell<Vec<Weak<Mutex<State>>>> = RefCell::default();
}

/// Whether a [`Network`] created by this thread still exists. If so, code above the ring must keep
/// its work on this thread, because other threads would make the simulation nondeterministic.
#[doc(hidden)]
pub fn is_running_here() -> bool {
    NETWORKS.with_borrow(|networks| networks.iter().any(|network| network.strong_count() > 0))
}

/// The network. Cheap to clone.
#[derive(Clone)]
pub struct Network(Arc<Mutex<State>>);

struct State {
    rng: fastrand::Rng,
    conditions: Conditions,
    machines: BTreeMap<PeerId, Machine>,
    /// Every address that has been assigned, and the machine that has it. `None` if the machine has
    /// moved to another address.
    addresses: BTreeMap<Addr, Option<PeerId>>,
    /// One-way: messages from the first host to the second vanish.
    cuts: BTreeSet<(PeerId, PeerId)>,
    /// Calls of the first host to the second fail at once.
    rejections: BTreeSet<(PeerId, PeerId)>,
    traffic: BTreeMap<u8, Traffic>,
}

struct Machine {
    location: (f64, f64),
    /// The running process, if the machine is up.
    port: Option<Arc<endpoint::Port>>,
    /// Whether the machine is up while no process runs, so that it refuses calls.
    is_refusing: bool,
    paused_until: Option<Instant>,
    /// The machine's limit on sending. Without one, sending takes no time.
    uplink: Option<Uplink>,
    /// The traffic of the calls that this machine has made, by service.
    calls: BTreeMap<u8, Traffic>,
    nat: Option<nat::Router>,
    /// The newest protocol that the program on it speaks.
    protocol: Protocol,
    capabilities: Capabilities,
    /// Its member's key and roster, which outlast a crash.
    group: Option<Arc<Group>>,
}

struct Uplink {
    bytes_per_second: NonZeroU64,
    /// When everything that is queued on it will have left.
    free_at: Instant,
}

impl fmt::Debug for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Network").finish_non_exhaustive()
    }
}

impl State {
    fn new_addr(&mut self, peer: PeerId) -> Addr {
        let ip = Ipv4Addr::from_bits(Ipv4Addr::LOCALHOST.to_bits() + self.addresses.len() as u32);
        let addr = Addr::from(SocketAddr::from((ip, Addr::DEFAULT_PORT)));
        self.addresses.insert(addr.clone(), Some(peer));
        addr
    }

    /// Whether `host` is listed only at addresses that its machine has left.
    fn has_moved(&self, host: &Host) -> bool {
        let is_left = |addr| self.addresses.get(addr) == Some(&None);
        !host.addrs().is_empty() && host.addrs().iter().all(is_left)
    }

    fn capabilities(&self, peer: PeerId) -> Capabilities {
        self.machines.get(&peer).map(|machine| machine.capabilities).unwrap_or_default()
    }

    fn protocol_between(&self, one: PeerId, other: PeerId) -> Protocol {
        let is_old =
            |peer| self.machines.get(peer).is_some_and(|machine| machine.protocol == Protocol::V1);
        if is_old(&one) || is_old(&other) { Protocol::V1 } else { Protocol::V2 }
    }
}

impl Network {
    /// A network with no hosts and no delays.
    pub fn new(seed: u64) -> Self {
        let state = Arc::new(Mutex::new(State {
            rng: fastrand::Rng::with_seed(seed),
            conditions: Conditions::default(),
            machines: BTreeMap::new(),
            addresses: BTreeMap::new(),
            cuts: BTreeSet::new(),
            rejections: BTreeSet::new(),
            traffic: BTreeMap::new(),
        }));
        NETWORKS.with_borrow_mut(|networks| {
            networks.retain(|network| network.strong_count() > 0);
            networks.push(Arc::downgrade(&state));
        });
        Self(state)
    }

    /// Changes the delays and losses from now on.
    pub fn set_conditions(&self, conditions: Conditions) {
        self.0.lock().conditions = conditions;
    }

    /// Adds a machine that holds the ring's secret.
    pub fn add_member(&self) -> Arc<Endpoint> {
        self.add(true)
    }

    /// Adds a machine that does not hold the ring's secret.
    pub fn add_stranger(&self) -> Arc<Endpoint> {
        self.add(false)
    }

    /// Adds a machine whose node runs as `identity`, and whose membership depends on `group`.
    pub fn add_in_group(&self, identity: &Identity, group: Arc<Group>) -> Arc<Endpoint> {
        self.add_as(identity.peer_id(), true, Some(group))
    }

    fn add(&self, is_member: bool) -> Arc<Endpoint> {
        let mut key = [0; 32];
        self.0.lock().rng.fill(&mut key);
        self.add_as(PeerId::from_public_key(key), is_member, None)
    }

    fn add_as(&self, peer: PeerId, is_member: bool, group: Option<Arc<Group>>) -> Arc<Endpoint> {
        let host = {
            let mut state = self.0.lock();
            let addr = state.new_addr(peer);
            let location = (state.rng.f64(), state.rng.f64());
            let machine = Machine {
                location,
                port: None,
                is_refusing: false,
                paused_until: None,
                uplink: None,
                calls: BTreeMap::new(),
                nat: None,
                protocol: Protocol::V2,
                capabilities: Capabilities::OWN,
                group,
            };
            state.machines.insert(peer, machine);

            Host::new(peer, vec![addr])
        };
        Endpoint::plug_in(self.clone(), host, is_member)
    }

    /// Starts a new process on the machine of the member `host`, ending any earlier one.
    pub fn restart(&self, host: &Host) -> Arc<Endpoint> {
        Endpoint::plug_in(self.clone(), host.clone(), true)
    }

    /// Gives the machine of `peer` a new address, which its process then sees as its own. Messages
    /// sent to the old address are lost.
    pub fn change_address(&self, peer: PeerId) {
        let mut state = self.0.lock();
        state.addresses.values_mut().for_each(|owner| _ = owner.take_if(|owner| *owner == peer));
        let host = Host::new(peer, vec![state.new_addr(peer)]);
        if let Some(port) = state.machines.get(&peer).and_then(|machine| machine.port.as_ref()) {
            port.set_host(host);
        }
    }

    /// Sets the newest protocol that the program on the machine of `peer` speaks.
    pub fn set_protocol(&self, peer: PeerId, protocol: Protocol) {
        if let Some(machine) = self.0.lock().machines.get_mut(&peer) {
            machine.protocol = protocol;
        }
    }

    /// Cuts the power of a machine: it neither answers nor refuses.
    pub fn crash(&self, peer: PeerId) {
        if let Some(machine) = self.0.lock().machines.get_mut(&peer) {
            (machine.port, machine.is_refusing) = (None, false);
        }
    }

    /// Ends the process on a machine, which stays up and refuses calls at once.
    pub fn kill(&self, peer: PeerId) {
        if let Some(machine) = self.0.lock().machines.get_mut(&peer) {
            (machine.port, machine.is_refusing) = (None, true);
        }
    }

    /// Suspends a machine for `time`. What it sends and receives waits until then.
    pub fn pause(&self, peer: PeerId, time: Duration) {
        if let Some(machine) = self.0.lock().machines.get_mut(&peer) {
            machine.paused_until = Some(Instant::now() + time);
        }
    }

    /// Limits how fast a machine sends. Its messages share that rate.
    pub fn set_uplink(&self, peer: PeerId, bytes_per_second: Option<NonZeroU64>) {
        if let Some(machine) = self.0.lock().machines.get_mut(&peer) {
            machine.uplink = bytes_per_second
                .map(|bytes_per_second| Uplink { bytes_per_second, free_at: Instant::now() });
        }
    }

    /// Drops every message from a host of `from` to a host of `to`, but not the other way.
    pub fn cut_one_way(&self, from: &[PeerId], to: &[PeerId]) {
        self.0.lock().cuts.extend(from.iter().flat_map(|a| to.iter().map(move |b| (*a, *b))));
    }

    /// Drops every message between the two groups.
    pub fn partition(&self, one: &[PeerId], other: &[PeerId]) {
        self.cut_one_way(one, other);
        self.cut_one_way(other, one);
    }

    /// Makes every call from `from` to a host in `to` fail at once, like a firewall that rejects
    /// connections.
    pub fn reject(&self, from: PeerId, to: &[PeerId]) {
        self.0.lock().rejections.extend(to.iter().map(|to| (from, *to)));
    }

    /// Ends every cut, partition and rejection.
    pub fn heal(&self) {
        let mut state = self.0.lock();
        state.cuts.clear();
        state.rejections.clear();
    }

    /// The traffic of Chord itself so far.
    pub fn ring_traffic(&self) -> Traffic {
        self.traffic(Service::RING)
    }

    /// The calls of `service` that a machine has made so far, with their replies.
    pub fn calls_by(&self, peer: PeerId, service: Service) -> Traffic {
        let state = self.0.lock();
        let calls = state.machines.get(&peer).and_then(|machine| machine.calls.get(&service.0));
        calls.copied().unwrap_or_default()
    }

    /// The traffic of `service` so far.
    pub fn traffic(&self, service: Service) -> Traffic {
        self.0.lock().traffic.get(&service.0).copied().unwrap_or_default()
    }
}
