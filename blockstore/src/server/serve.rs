//! Answering storage requests.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use chordfs_chord::{Caller, Capabilities, Handler, Message, PeerId, Protocol, Rejection, RingId};
use futures::future::BoxFuture;
use tokio::time::timeout;

use super::{ServerState, spot_check};
use crate::{
    Batch, Block, BlockHash, Item, Lease, Record, Store, StoreError, Topic, compat,
    item::{Key, Kind},
    lease::Leases,
    offload,
    release::Release,
    span::Span,
    store::unix_seconds,
    wire::{Answer, Got, Hint, Holding, MAX_VERIFIED, Offered, Request, Summary, Vouched, Wish},
};

/// A new TCP connection sends about this much without waiting, so the root comes no later for it.
const MAX_BENEATH_LEN: usize = 13 << 10;
/// How long a root waits for another holder to send the block beneath it.
const BENEATH_WAIT: Duration = Duration::from_millis(20);

impl Handler for ServerState {
    fn handle(
        &self,
        caller: Caller,
        request: Message,
    ) -> BoxFuture<'_, Result<Message, Rejection>> {
        Box::pin(self.answer(caller, request))
    }
}

impl ServerState {
    async fn answer(&self, caller: Caller, message: Message) -> Result<Message, Rejection> {
        let (request, capabilities) = compat::decode_request(caller, &message)?;
        check(&request, caller)?;
        let needs_proxy =
            || !capabilities.contains(Capabilities::RELAYS) && self.has_relayed_neighbours();
        Ok(match request {
            Request::Get { blocks, .. } if needs_proxy() => {
                let (answers, payloads) = self.get_by_proxy(blocks).await;
                self.served(&Got { answers, replicas: self.client.replicas() }, payloads)
            }
            Request::Get { blocks, reports_damage } => {
                let wants_beneath = blocks.len() == 1 && message.head::<(Request, Wish)>().is_ok();
                let mut reply = self.get(caller, blocks, reports_damage).await?;
                if let [root] = &reply.payloads[..]
                    && wants_beneath
                    && let Some(beneath) = self.beneath(root.clone()).await
                {
                    self.activity.lock().served_bytes += beneath.data().len() as u64;
                    reply.payloads.push(beneath.data().clone());
                }
                reply
            }
            Request::GetCached { hash } => {
                let block = self.cache.get_or_fetch(hash, &self.client).await;
                self.served(&(), block.map(|block| block.data().clone()).into_iter().collect())
            }
            Request::Records { topic } => {
                let records = match needs_proxy() {
                    true => self.records_by_proxy(topic).await?,
                    false => self.records(topic).await?,
                };
                let may_see =
                    |record: &&Record| caller.is_member || !(self.settings.is_for_members)(record);
                let visible =
                    records.iter().filter(may_see).map(|record| record.as_bytes().clone());
                Message::with_payloads(&(), visible.collect())
            }
            Request::Offer { keys, lens, leases, claim } => {
                // Ignore a stranger's lengths, because lengths can trigger a search for room, and
                // only members may cause that work.
                let lens =
                    if caller.is_member && lens.len() == keys.len() { lens } else { Vec::new() };
                let (holdings, leases_left) =
                    self.offer(caller.peer, leases.zip(keys)?, lens, claim).await?;
                let is_intermittent = caller.is_member && self.store.is_intermittent();
                Message::new(&Offered { holdings, is_intermittent, can_forward: true, leases_left })
            }
            Request::Put { kinds, leases } => {
                let is_trusted = caller.is_local && caller.protocol != Protocol::V1;
                let vouched =
                    is_trusted.then(|| message.head::<(Request, Vouched)>().ok()).flatten();
                let vouched = vouched.map(|(_, vouched)| vouched).unwrap_or_default();
                Message::new(
                    &self.put(caller.peer, leases.zip(kinds)?, message.payloads, vouched).await?,
                )
            }
            Request::Summarize { spans } => {
                let summarize = self.store.run(move |store| {
                    store.notice_room();
                    let (revision, digests) = (store.revision(), store.digests(&spans)?);
                    Ok(Summary {
                        fingerprints: digests.iter().map(|digest| digest.items).collect(),
                        lease_sums: digests.iter().map(|digest| digest.leases).collect(),
                        is_intermittent: store.is_intermittent(),
                        losses: store.losses(),
                        unix_seconds: unix_seconds(),
                        revision,
                    })
                });
                Message::new(&summarize.await.map_err(unavailable)?)
            }
            Request::Release(order) => Message::new(&self.release(order).await?),
            Request::Repair => {
                self.repair_wanted.notify_one();
                Message::new(&())
            }
            Request::Forward(order) => Message::new(&self.forward(order).await),
            Request::Prove { blocks, challenge } => {
                let prove = move |store: &Store| {
                    let prove = |hash: &BlockHash| {
                        Ok(store.get(*hash)?.map(|block| spot_check::proof(&challenge, &block)))
                    };
                    blocks.iter().map(prove).collect::<Result<Vec<_>, StoreError>>()
                };
                Message::new(&self.store.run(prove).await.map_err(unavailable)?)
            }
            Request::Verify { blocks } => {
                let verify = move |store: &Store| {
                    blocks.iter().try_for_each(|hash| store.get(*hash).map(drop))
                };
                Message::new(&self.store.run(verify).await.map_err(unavailable)?)
            }
        })
    }

    /// Reads blocks for a reader. Every reader verifies the hashes of what it gets. If the reader
    /// also `reports_damage`, this host skips its own verification.
    async fn get(
        &self,
        caller: Caller,
        blocks: Vec<(BlockHash, bool)>,
        reports_damage: bool,
    ) -> Result<Message, Rejection> {
        let is_crowded = caller.protocol != Protocol::V1
            && matches!(blocks[..], [(root, _)] if self.tracker.is_crowded(root, caller.peer));
        let is_popular = |&(hash, has_cache): &_| (hash, has_cache && self.cache.is_popular(hash));
        let blocks: Vec<_> = blocks.iter().map(is_popular).collect();
        let read = self.store.run(move |store| {
            let wanted = blocks.iter().filter(|(_, is_popular)| reports_damage && !is_popular);
            let unverified = store.get_unverified(wanted.map(|(hash, _)| *hash))?;
            let read = |hash| match unverified.get(&hash) {
                Some(data) => Ok::<_, StoreError>(Some(data.clone())),
                None => Ok(store.get(hash)?.map(|block| block.data().clone())),
            };
            Answer::fill_reply(blocks, |(hash, is_popular)| match is_popular {
                true => Ok(Err(Answer::Popular)),
                false => read(hash).map(|data| data.ok_or(Answer::Absent)),
            })
        });
        let (answers, payloads) = read.await.map_err(unavailable)?;
        let got = Got { answers, replicas: self.client.replicas() };
        Ok(match is_crowded {
            true => self.served(&(got, Hint::Crowded), payloads),
            false => self.served(&got, payloads),
        })
    }

    /// The block that a reader of `root` would ask for next, if it is small and near.
    async fn beneath(&self, root: Bytes) -> Option<Block> {
        let root = (root.len() <= MAX_BENEATH_LEN).then(|| Block::new(root))?;
        let want = (self.settings.beneath)(&root).filter(|want| want.max_len <= MAX_BENEATH_LEN)?;
        match self.store.run(move |store| store.get(want.hash)).await {
            Ok(Some(block)) => Some(block),
            _ => timeout(BENEATH_WAIT, self.cache.get_or_fetch(want.hash, &self.client))
                .await
                .ok()?,
        }
        .filter(|block| block.data().len() <= MAX_BENEATH_LEN)
    }

    fn served(&self, head: &impl serde::Serialize, blocks: Vec<Bytes>) -> Message {
        self.activity.lock().served_bytes +=
            blocks.iter().map(|block| block.len() as u64).sum::<u64>();
        Message::with_payloads(head, blocks)
    }

    async fn records(&self, topic: RingId) -> Result<Vec<Record>, Rejection> {
        let read = self.store.run(move |store| {
            let listed = store.list(Span::at(topic), None, Topic::MAX_RECORDS)?;
            let records = listed.iter().filter(|listed| listed.key.kind() == Kind::Record);
            let items = records.filter_map(|listed| store.read(&listed.key).transpose());
            let records = items.filter_map(|item| match item {
                Ok(Item::Record(record)) => Some(Ok(*record)),
                Ok(_) => None,
                Err(error) => Some(Err(error)),
            });
            records.collect::<Result<_, StoreError>>()
        });
        read.await.map_err(unavailable)
    }

    async fn release(&self, order: Release) -> Result<Vec<u32>, Rejection> {
        let release = self.store.run(move |store| match order.is_by_its_owner() {
            false => Err(Rejection::Malformed),
            true if order.owner.is_upload() => {
                store.end_upload(order.owner).map(|()| Vec::new()).map_err(unavailable)
            }
            true => store.release(order.owner, order.generation, &order.keys).map_err(unavailable),
        });
        release.await
    }

    /// Answers an offer. `lens` is empty if the caller will not send anything, or does not report
    /// lengths. An offer that claims and renews nothing is only counting copies, and its answer
    /// also has the remaining lease of each item.
    async fn offer(
        &self,
        from: PeerId,
        mut items: Vec<(Key, Leases)>,
        lens: Vec<usize>,
        claim: bool,
    ) -> Result<(Vec<Holding>, Vec<Lease>), Rejection> {
        if self.is_leaving() {
            return Ok((vec![Holding::Full; items.len()], Vec::new()));
        }
        let keys: Arc<[_]> = items.iter().map(|(key, _)| *key).collect();
        let is_count = !claim && items.iter().all(|(_, leases)| leases.longest() == Lease::OVER);
        let refuses_unowned = claim && self.store.refuses_unowned_leases();
        let mut is_unwelcome = Vec::new();
        for (_, leases) in items.iter_mut().filter(|_| refuses_unowned) {
            leases.drop_unowned();
            is_unwelcome.push(leases.owned.is_empty());
        }
        let counted = keys.clone();
        let look_up = move |store: &Store| {
            if !is_count {
                return Ok((store.renew(&items)?, Vec::new()));
            }
            let holding = |left: Option<Lease>| {
                left.map_or((Holding::Lacks, Lease::OVER), |left| (Holding::Has, left))
            };
            Ok(store.leases_left(&counted)?.into_iter().map(holding).unzip())
        };
        let (mut holdings, left) = self.store.run(look_up).await.map_err(unavailable)?;
        let shedding = *self.shedding.lock();
        for (at, holding) in holdings.iter_mut().enumerate() {
            let is_going = shedding.is_some_and(|span| span.contains(keys[at].position()));
            if is_going || (*holding == Holding::Lacks && is_unwelcome.get(at) == Some(&true)) {
                *holding = Holding::Full;
            }
        }
        let lacking: Vec<_> =
            (0..keys.len()).filter(|at| holdings[*at] == Holding::Lacks).collect();
        let fits = if lens.is_empty() || lacking.is_empty() {
            vec![!self.reclaimer.is_hopeless(); lacking.len()]
        } else {
            let sized = lacking.iter().map(|at| (keys[*at], lens[*at].min(Block::MAX_LEN)));
            self.find_room(sized.collect(), !claim).await.map_err(unavailable)?
        };
        for (at, fits) in lacking.into_iter().zip(fits) {
            let key = keys[at];
            // Ask for the new version of a record even if it does not fit, because the host must
            // see the new version before it can drop the outdated one.
            let is_wanted = fits
                || (key.kind() == Kind::Record
                    && self
                        .store
                        .run(move |store| store.has_older_version(&key))
                        .await
                        .map_err(unavailable)?);
            if !is_wanted {
                holdings[at] = Holding::Full;
            } else if claim && !self.claims.lock().grant(key, from) {
                holdings[at] = Holding::Coming;
            }
        }
        Ok((holdings, left))
    }

    /// Returns which of `items` fit. With `may_wait`, which is for publishers, the call waits while
    /// room is made. Repair does not wait: the search runs in the background, and the neighbours
    /// are asked to repair again if it frees any room.
    async fn find_room(
        &self,
        items: Arc<[(Key, usize)]>,
        may_wait: bool,
    ) -> Result<Vec<bool>, StoreError> {
        let attempt = || {
            let items = items.clone();
            self.store.run(move |store| store.would_fit(&items))
        };
        if may_wait {
            return self.reclaimer.with_room(attempt, |fits| fits.contains(&false)).await;
        }
        let fits = attempt().await?;
        if fits.contains(&false) {
            self.reclaimer.ask_for_room();
        }
        Ok(fits)
    }

    async fn put(
        &self,
        from: PeerId,
        items: Vec<(Kind, Leases)>,
        payloads: Vec<Bytes>,
        Vouched(vouched): Vouched,
    ) -> Result<Vec<Holding>, Rejection> {
        if self.is_leaving() {
            return Ok(vec![Holding::Full; items.len()]);
        }
        let decode = move || {
            let pairs = (items.len() == payloads.len()).then(|| items.into_iter().zip(payloads))?;
            let decode = |(at, ((kind, leases), bytes))| match (kind, vouched.get::<usize>(at)) {
                (Kind::Block, Some(Key::Block(hash))) => {
                    Some((Block::vouched_for(*hash, bytes)?.into(), leases))
                }
                _ => Some((Item::decode(kind, bytes)?, leases)),
            };
            pairs.enumerate().map(decode).collect::<Option<Arc<[_]>>>()
        };
        let items = offload(decode).await.ok_or(Rejection::Malformed)?;
        let holdings = self.insert(items.clone()).await;
        let keys = items.iter().map(|(item, _)| item.key());
        let claimed: Vec<_> =
            keys.map(|key| self.claims.lock().release(key, from).then_some(key)).collect();
        let holdings = holdings.map_err(unavailable)?;
        // If a new version of a record was refused for lack of room, drop the outdated version,
        // because readers stop at a host that has any version. Do so only if the sender had claimed
        // the item, since a claim shows that the new version is safe on another host.
        let refused =
            claimed.into_iter().zip(&holdings).filter(|(_, holding)| **holding == Holding::Full);
        let refused: Vec<_> = refused.filter_map(|(key, _)| key).collect();
        if !refused.is_empty() {
            self.store
                .run(move |store| store.drop_older_versions(&refused))
                .await
                .map_err(unavailable)?;
        }
        Ok(holdings)
    }

    /// Stores `items`. If they do not fit, tries to make room by dropping surplus or expired items.
    pub(super) async fn insert(
        &self,
        items: Arc<[(Item, Leases)]>,
    ) -> Result<Vec<Holding>, StoreError> {
        let attempt = || {
            let items = items.clone();
            self.store.run(move |store| match store.insert(&items) {
                Err(StoreError::Full) => Ok(vec![Holding::Full; items.len()]),
                other => other,
            })
        };
        self.reclaimer.with_room(attempt, |holdings| holdings.contains(&Holding::Full)).await
    }
}

fn check(request: &Request, caller: Caller) -> Result<(), Rejection> {
    let (is_public, len, max_len) = match request {
        Request::Get { blocks, .. } => (true, blocks.len(), Batch::<()>::COUNT),
        Request::GetCached { .. } | Request::Records { .. } => (true, 0, 0),
        Request::Offer { keys, leases, claim, .. } => {
            let only_asks = !claim && leases.0.iter().all(|leases| leases.longest() == Lease::OVER);
            (only_asks, keys.len(), Batch::<()>::COUNT)
        }
        Request::Put { kinds, .. } => (false, kinds.len(), Batch::<()>::COUNT),
        Request::Summarize { spans } => (false, spans.len(), Span::PARTS),
        Request::Repair => (false, 0, 0),
        Request::Release(order) => (false, order.keys.len(), Batch::<()>::COUNT),
        Request::Forward(order) => {
            (false, order.blocks.len().max(order.to.len()), Batch::<()>::COUNT)
        }
        Request::Verify { blocks } => (true, blocks.len(), MAX_VERIFIED),
        Request::Prove { blocks, .. } => (false, blocks.len(), MAX_VERIFIED),
    };
    match (is_public || caller.is_member, len <= max_len) {
        (false, _) => Err(Rejection::NotMember),
        (_, false) => Err(Rejection::TooLarge),
        _ => Ok(()),
    }
}

fn unavailable(error: StoreError) -> Rejection {
    tracing::error!(?error, "the store failed a request");
    Rejection::Unavailable
}
