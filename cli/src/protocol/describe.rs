//! The service by which a member asks a host about its release, its store and whom it misses.

use std::{collections::BTreeMap, time::Duration};

use chordfs_blockstore::MemberTag;
use chordfs_chord::{
    Addr, CallError, Host, Message, PeerId, Rejection, Ring, Service, group::MemberId,
};
use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::compat;

pub const SERVICE: Service = Service(16);
const PATIENCE: Duration = Duration::from_secs(5);
/// Counts take a pass over the whole store.
const COUNT_PATIENCE: Duration = Duration::from_secs(120);
const HOSTS_AT_ONCE: usize = 16;

/// Variants are only ever added at the end.
#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Answered by a [`Description`].
    Describe,
    /// Answered by how many items no other host has, leaving out those that are `also_going`.
    LastCopies { also_going: Vec<PeerId> },
    /// Answered by [`LeasedBytes`].
    LeasedBytes,
    /// Answered by the most that could fit, once all has gone that may.
    SpareBytes,
    /// Answered by whether a new connection reaches the caller at one of `addrs`.
    DialBack { addrs: Vec<Addr> },
}

/// What each member leases at a host, and under `None` what has a lease that is nobody's.
pub type LeasedBytes = BTreeMap<Option<MemberTag>, u64>;

/// What a host says of itself. Fields are only ever added at the end.
#[derive(Serialize, Deserialize)]
pub struct Description {
    pub version: String,
    pub quota: u64,
    pub stored_bytes: u64,
    pub free_bytes: u64,
    pub first_admin: Option<MemberId>,
    /// How many seconds ago each of the hosts that it misses was last its neighbour.
    pub absent: Vec<(PeerId, u64)>,
}

/// What came of asking a host.
pub enum Answer {
    Described(Description),
    /// It runs [release 0.1](compat::runs_first_release).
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

/// Has `host` dial this end at `addrs`. `None` if it does not tell.
pub async fn dial_back(ring: &Ring, host: &Host, addrs: &[Addr]) -> Option<bool> {
    ask(ring, host, &Request::DialBack { addrs: addrs.into() }, PATIENCE * 2).await.ok()
}

/// What each of `hosts` answers to a `request` that has it count, in order.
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
