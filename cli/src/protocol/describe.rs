//! The service by which a member asks a host about its release, its store and its absent
//! neighbours.

use std::{collections::BTreeMap, time::Duration};

use chordfs_blockstore::MemberTag;
use chordfs_chord::{
    Addr, CallError, Host, Message, PeerId, Rejection, Ring, Service, group::MemberId,
};
use chordfs_fs_layer::Name;
use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::compat;

pub const SERVICE: Service = Service(16);
const PATIENCE: Duration = Duration::from_secs(5);
/// The timeout for requests that count something. It is long because a count scans the whole store.
const COUNT_PATIENCE: Duration = Duration::from_secs(120);
const HOSTS_AT_ONCE: usize = 16;

/// A request to a host. New variants must be added at the end, to keep the wire format compatible.
#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Answered by a [`Description`].
    Describe,
    /// Answered by the number of items that no other host has. Copies on the `also_going` hosts do
    /// not count.
    LastCopies { also_going: Vec<PeerId> },
    /// Answered by [`LeasedBytes`].
    LeasedBytes,
    /// Answered by the most bytes that the host could take if it dropped every expired or surplus
    /// item.
    SpareBytes,
    /// Answered by whether a new connection reaches the caller at one of `addrs`.
    DialBack { addrs: Vec<Addr> },
    /// Answered by a [`MirrorState`] for each of the host's mirrors of this name, up to [`MAX_MIRRORS`].
    Mirrors { name: Name },
}

pub const MAX_MIRRORS: usize = 16;

#[derive(Serialize, Deserialize)]
pub struct MirrorState {
    /// The version that the host holds.
    pub version: Option<u64>,
    pub is_whole: bool,
}

/// The bytes that each member leases at a host. The key `None` counts the leases that have no
/// owner.
pub type LeasedBytes = BTreeMap<Option<MemberTag>, u64>;

/// What a host reports about itself. New fields must be added at the end, to keep the wire format
/// compatible.
#[derive(Serialize, Deserialize)]
pub struct Description {
    pub version: String,
    pub quota: u64,
    pub stored_bytes: u64,
    pub free_bytes: u64,
    pub first_admin: Option<MemberId>,
    /// The absent hosts that this host is waiting for, each with the seconds since it was last a
    /// neighbour.
    pub absent: Vec<(PeerId, u64)>,
}

/// The outcome of asking a host to describe itself.
pub enum Answer {
    Described(Description),
    /// The host runs [release 0.1](compat::runs_first_release).
    FirstRelease,
    Silent,
}

impl Answer {
    pub fn description(&self) -> Option<&Description> {
        if let Self::Described(description) = self { Some(description) } else { None }
    }
}

/// An answer for each of `hosts`, in order.
pub async fn describe_all(ring: &Ring, hosts: &[Host]) -> Vec<Answer> {
    let describe = |host: Host| async move {
        match ask(ring, &host, &Request::Describe, PATIENCE).await {
            Ok(description) => Answer::Described(description),
            Err(CallError::Rejected(Rejection::Unavailable))
                if compat::runs_first_release(ring, &host).await =>
            {
                Answer::FirstRelease
            }
            Err(error) => {
                tracing::debug!(peer = %host.id(), %error, "a host does not describe itself");
                Answer::Silent
            }
        }
    };
    stream::iter(hosts.to_vec()).map(describe).buffered(HOSTS_AT_ONCE).collect().await
}

pub async fn last_copies(
    ring: &Ring,
    host: &Host,
    also_going: Vec<PeerId>,
) -> Result<u64, CallError> {
    ask(ring, host, &Request::LastCopies { also_going }, COUNT_PATIENCE).await
}

/// Asks `host` to dial the caller at `addrs`, and returns whether it got through. `None` if the
/// host does not answer the request.
pub async fn dial_back(ring: &Ring, host: &Host, addrs: &[Addr]) -> Option<bool> {
    ask(ring, host, &Request::DialBack { addrs: addrs.into() }, PATIENCE * 2).await.ok()
}

/// The mirrors of `name` at each of `hosts`, in order. A host that does not answer counts as having none.
pub async fn mirrors_at_all(ring: &Ring, hosts: &[Host], name: &Name) -> Vec<Vec<MirrorState>> {
    let request = &Request::Mirrors { name: name.clone() };
    let mirrors = |host: Host| async move {
        let states: Vec<_> = ask(ring, &host, request, PATIENCE).await.unwrap_or_default();
        states.into_iter().take(MAX_MIRRORS).collect()
    };
    stream::iter(hosts.to_vec()).map(mirrors).buffered(HOSTS_AT_ONCE).collect().await
}

/// Sends a counting `request` to each of `hosts`, and returns the answers in the same order. An
/// answer is `None` if the call failed.
pub async fn count_at_all<T: DeserializeOwned>(
    ring: &Ring,
    hosts: &[Host],
    request: &Request,
) -> Vec<Option<T>> {
    let count = |host: Host| async move {
        let counted = ask(ring, &host, request, COUNT_PATIENCE).await;
        counted
            .inspect_err(
                |error| tracing::debug!(peer = %host.id(), %error, "a host does not count"),
            )
            .ok()
    };
    stream::iter(hosts.to_vec()).map(count).buffered(HOSTS_AT_ONCE).collect().await
}

async fn ask<T: DeserializeOwned>(
    ring: &Ring,
    host: &Host,
    request: &Request,
    patience: Duration,
) -> Result<T, CallError> {
    Ok(ring.transport().call(host, SERVICE, Message::new(request), patience).await?.head()?)
}
