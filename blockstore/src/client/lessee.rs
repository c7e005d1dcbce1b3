//! Taking leases in a member's name, and ending them.

use std::{
    collections::{BTreeMap, btree_map},
    sync::Arc,
    time::Duration,
};

use chordfs_chord::{CallError, Host, Identity, PeerId, Rejection, group::MemberId};
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::timeout;

use super::BlockClient;
use crate::{
    Batch, Error, ItemId, Lease,
    lease::{Leases, Origin, OwnedLease, Owner},
    release::Release,
    wire::Request,
};

/// How long to wait for hosts to confirm the end of an upload. On a host that misses the message,
/// the upload's leases expire by themselves.
const END_UPLOAD_TIMEOUT: Duration = Duration::from_secs(3);

/// In whose name a [`BlockClient`] takes leases.
#[derive(Debug)]
pub struct Lessee {
    key: Identity,
    owner: Owner,
    generation: u32,
    /// For an upload: the hosts that have been offered anything.
    hosts: Mutex<BTreeMap<PeerId, Host>>,
}

/// What came of a [`BlockClient::release`].
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Released {
    /// The size of the items on which a lease has ended, each counted once.
    pub bytes: u64,
    /// Whether a host did not answer, or is too old to end a lease.
    pub has_missed_hosts: bool,
}

impl std::ops::AddAssign for Released {
    fn add_assign(&mut self, more: Self) {
        self.bytes = self.bytes.saturating_add(more.bytes);
        self.has_missed_hosts = self.has_missed_hosts || more.has_missed_hosts;
    }
}

impl Lessee {
    /// A lessee for the member who holds `key`. Homes that share a key are told apart by the low 31
    /// bits of `account`. A release ends only the leases of this account whose generation is
    /// earlier than `generation`.
    pub fn new(key: &Identity, account: u32, generation: u32) -> Self {
        let owner = Owner::lasting(MemberId::of(key).into(), account);
        Self { key: key.clone(), owner, generation, hosts: Mutex::default() }
    }
}

impl BlockClient {
    /// A handle that takes leases in the name of `lessee`. Without a lessee, leases have no owner
    /// and cannot be released.
    #[must_use]
    pub fn on_behalf_of(&self, lessee: Lessee) -> Self {
        Self { lessee: Some(Arc::new(lessee)), ..self.clone() }
    }

    /// A handle that takes temporary leases for one upload. An ordinary release does not affect
    /// them, and [`end_upload`](Self::end_upload) ends them all at once. The leases should be
    /// shorter than an hour.
    #[must_use]
    #[doc(hidden)]
    pub fn for_upload(&self) -> Self {
        let Some(Lessee { key, owner, .. }) = self.lessee.as_deref() else { return self.clone() };
        self.on_behalf_of(Lessee {
            owner: Owner::new_upload(owner.member),
            ..Lessee::new(key, 0, 0)
        })
    }

    /// Ends the leases of a handle [`for_upload`](Self::for_upload), on the hosts that answer soon.
    #[doc(hidden)]
    pub async fn end_upload(&self) {
        let Some(upload) = self.lessee.as_deref().filter(|lessee| lessee.owner.is_upload()) else {
            return;
        };
        let request = Request::Release(Release::new(&upload.key, upload.owner, 0, Vec::new()));
        let hosts = std::mem::take(&mut *upload.hosts.lock());
        let live = hosts.values().filter(|host| !self.ring().is_suspect(host.id()));
        let calls = join_all(live.map(|host| self.call(host, &request)).collect::<Vec<_>>());
        if timeout(END_UPLOAD_TIMEOUT, calls).await.is_err() {
            tracing::debug!("a host did not hear that an upload is over");
        }
    }

    /// Ends the lessee's leases of earlier generations on `items`. Overflowed or surplus copies may
    /// be on hosts other than the first k, so the release goes to the whole successor list of each
    /// item, and to the local host.
    pub async fn release(&self, items: &[ItemId]) -> Result<Released, Error> {
        let mut released = Released::default();
        let Some(lessee) = self.lessee.as_deref() else { return Ok(released) };
        let mut arcs = BTreeMap::new();
        for batch in items.chunks(Batch::<()>::COUNT) {
            let mut by_host = BTreeMap::<PeerId, (Host, Vec<usize>)>::new();
            for (at, item) in batch.iter().enumerate() {
                let position = item.0.position();
                let owner = self.ring().locate(position).await?.owner().id();
                if let btree_map::Entry::Vacant(vacant) = arcs.entry(owner) {
                    let mut hosts = self.locate_in_full(position).await?.hosts();
                    let is_host = self.shared.local.is_some() && self.ring().has_positions();
                    let own = is_host.then(|| self.ring().transport().local());
                    hosts.extend(own.filter(|own| hosts.iter().all(|host| host.id() != own.id())));
                    vacant.insert(hosts);
                }
                for host in &arcs[&owner] {
                    by_host
                        .entry(host.id())
                        .or_insert_with(|| (host.clone(), Vec::new()))
                        .1
                        .push(at);
                }
            }
            let tell = |(host, places): (Host, Vec<usize>)| async move {
                if self.ring().is_suspect(host.id()) {
                    return Err(CallError::TimedOut);
                }
                let keys = places.iter().map(|at| batch[*at].0).collect();
                let order = Release::new(&lessee.key, lessee.owner, lessee.generation, keys);
                let lens: Vec<u32> = self.call(&host, &Request::Release(order)).await?.head()?;
                Ok(places.into_iter().zip(lens))
            };
            let mut lens = vec![0; batch.len()];
            for answer in join_all(by_host.into_values().map(tell).collect::<Vec<_>>()).await {
                match answer {
                    Ok(ended) => ended.for_each(|(at, len)| lens[at] = len.max(lens[at])),
                    Err(CallError::Rejected(Rejection::NotMember)) => {
                        return Err(chordfs_chord::Error::NotMember.into());
                    }
                    Err(_) => released.has_missed_hosts = true,
                }
            }
            released.bytes += lens.into_iter().map(u64::from).sum::<u64>();
        }
        Ok(released)
    }

    pub(crate) fn leases(&self, lease: Lease) -> Leases {
        match self.lessee.as_deref() {
            Some(&Lessee { owner, generation, .. }) if lease > Lease::OVER => Leases {
                unowned: Lease::OVER,
                owned: vec![OwnedLease { owner, generation, lease }],
                origin: Origin::Lessee,
            },
            _ => lease.into(),
        }
    }

    pub(super) fn note_offer_to(&self, host: &Host) {
        if let Some(upload) = self.lessee.as_deref().filter(|lessee| lessee.owner.is_upload()) {
            upload.hosts.lock().entry(host.id()).or_insert_with(|| host.clone());
        }
    }
}
