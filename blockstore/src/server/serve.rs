//! Answering storage requests.

use std::sync::Arc;

use bytes::Bytes;
use chordfs_chord::{Caller, Handler, Message, PeerId, Rejection, RingId};
use futures::future::BoxFuture;

use super::ServerState;
use crate::{
    Batch, Block, BlockHash, Item, Lease, Record, Store, StoreError, Topic,
    item::{Key, Kind},
    offload,
    span::Span,
    store::unix_seconds,
    wire::{Answer, Got, Holding, MAX_VERIFIED, Request, Summary, Trailer},
};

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
        let (request, Trailer { mut lens, is_present: has_trailer }) = Request::decode(&message)?;
        check(&request, caller)?;
        let needs_proxy = || !has_trailer && self.has_relayed_neighbours();
        Ok(match request {
            Request::Get { blocks } if needs_proxy() => {
                let (answers, payloads) = self.get_by_proxy(blocks).await;
                self.served(&Got { answers, replicas: self.client.replicas() }, payloads)
            }
            Request::Get { blocks } => self.get(blocks, has_trailer).await?,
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
            Request::Offer { items, claim } => {
                // Lengths can start a search for room, which is not for strangers to do.
                if !caller.is_member || lens.len() != items.len() {
                    lens.clear();
                }
                let holdings = self.offer(caller.peer, items, lens, claim).await?;
                Message::new(&(holdings, caller.is_member && self.store.is_intermittent(), true))
            }
            Request::Put { items } => {
                Message::new(&self.put(caller.peer, items, message.payloads).await?)
            }
            Request::Summarize { spans } => {
                let summarize = self.store.run(move |store| {
                    store.notice_room();
                    let (epoch, fingerprints) = (store.epoch(), store.fingerprints(&spans)?);
                    let summary = Summary { fingerprints, epoch, unix_seconds: unix_seconds() };
                    Ok((summary, store.is_intermittent()))
                });
                Message::new(&summarize.await.map_err(unavailable)?)
            }
            Request::Repair => {
                self.repair_wanted.notify_one();
                Message::new(&())
            }
            Request::Forward(order) => Message::new(&self.forward(order).await),
            Request::Verify { blocks } => {
                let verify = move |store: &Store| {
                    blocks.iter().try_for_each(|hash| store.get(*hash).map(drop))
                };
                Message::new(&self.store.run(verify).await.map_err(unavailable)?)
            }
        })
    }

    /// Every reader hashes what it gets. If it `reports_damage` too, this host need not do the same.
    async fn get(
        &self,
        blocks: Vec<(BlockHash, bool)>,
        reports_damage: bool,
    ) -> Result<Message, Rejection> {
        let is_popular = |&(hash, has_cache): &_| (hash, has_cache && self.cache.is_popular(hash));
        let blocks: Vec<_> = blocks.iter().map(is_popular).collect();
        let read = self.store.run(move |store| {
            let read = |hash| match reports_damage {
                true => store.get_unverified(hash),
                false => Ok(store.get(hash)?.map(|block| block.data().clone())),
            };
            let (mut answers, mut payloads, mut bytes) = (Vec::new(), Vec::new(), 0);
            for (hash, is_popular) in blocks {
                answers.push(match is_popular {
                    true => Answer::Popular,
                    false if bytes >= Batch::<()>::BYTES => Answer::Later,
                    false => read(hash)?.map_or(Answer::Absent, |data| {
                        bytes += data.len();
                        payloads.push(data);
                        Answer::Sent
                    }),
                });
            }
            Ok((answers, payloads))
        });
        let (answers, payloads) = read.await.map_err(unavailable)?;
        Ok(self.served(&Got { answers, replicas: self.client.replicas() }, payloads))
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

    /// `lens` is empty if the caller only asks, or is of format 1.
    async fn offer(
        &self,
        from: PeerId,
        items: Vec<(Key, Lease)>,
        lens: Vec<usize>,
        claim: bool,
    ) -> Result<Vec<Holding>, Rejection> {
        if self.is_leaving() {
            return Ok(vec![Holding::Full; items.len()]);
        }
        let keys: Vec<_> = items.iter().map(|(key, _)| *key).collect();
        let mut holdings =
            self.store.run(move |store| store.renew(&items)).await.map_err(unavailable)?;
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
            // A record's next version must be seen, fit or not, so that its last one can go.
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
        Ok(holdings)
    }

    /// Which of `items` fit. A publisher `may_wait` while room is made. Repair does not, and is
    /// asked to come again if any was found.
    async fn find_room(
        &self,
        items: Arc<[(Key, usize)]>,
        may_wait: bool,
    ) -> Result<Vec<bool>, StoreError> {
        let attempt = |items: Arc<[_]>| self.store.run(move |store| store.would_fit(&items));
        let fits = attempt(items.clone()).await?;
        if fits.contains(&false) {
            if !may_wait {
                self.reclaimer.ask_for_room();
            } else if self.reclaimer.make_room().await {
                return attempt(items).await;
            }
        }
        Ok(fits)
    }

    async fn put(
        &self,
        from: PeerId,
        items: Vec<(Kind, Lease)>,
        payloads: Vec<Bytes>,
    ) -> Result<Vec<Holding>, Rejection> {
        if self.is_leaving() {
            return Ok(vec![Holding::Full; items.len()]);
        }
        let decode = move || {
            let pairs = (items.len() == payloads.len()).then(|| items.into_iter().zip(payloads))?;
            pairs
                .map(|((kind, lease), bytes)| Some((Item::decode(kind, bytes)?, lease)))
                .collect::<Option<Arc<[_]>>>()
        };
        let items = offload(decode).await.ok_or(Rejection::Malformed)?;
        let holdings = self.insert(items.clone()).await;
        let keys = items.iter().map(|(item, _)| item.key());
        let claimed: Vec<_> =
            keys.map(|key| self.claims.lock().release(key, from).then_some(key)).collect();
        let holdings = holdings.map_err(unavailable)?;
        // Readers stop at a host with any version of a record, so an outdated one must go. The
        // claim says that the new one is safe on another host.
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

    /// Stores `items`, making room for them if there is anything to give up.
    pub(super) async fn insert(
        &self,
        items: Arc<[(Item, Lease)]>,
    ) -> Result<Vec<Holding>, StoreError> {
        let attempt = async |items: Arc<[_]>| {
            let count = items.len();
            match self.store.run(move |store| store.insert(&items)).await {
                Err(StoreError::Full) => Ok(vec![Holding::Full; count]),
                other => other,
            }
        };
        let holdings = attempt(items.clone()).await?;
        if holdings.contains(&Holding::Full) && self.reclaimer.make_room().await {
            return attempt(items).await;
        }
        Ok(holdings)
    }
}

fn check(request: &Request, caller: Caller) -> Result<(), Rejection> {
    let (is_public, len, max_len) = match request {
        Request::Get { blocks } => (true, blocks.len(), Batch::<()>::COUNT),
        Request::GetCached { .. } | Request::Records { .. } => (true, 0, 0),
        Request::Offer { items, claim } => {
            let only_asks = !claim && items.iter().all(|(_, lease)| *lease == Lease::OVER);
            (only_asks, items.len(), Batch::<()>::COUNT)
        }
        Request::Put { items } => (false, items.len(), Batch::<()>::COUNT),
        Request::Summarize { spans } => (false, spans.len(), Span::PARTS),
        Request::Repair => (false, 0, 0),
        Request::Forward(order) => {
            (false, order.blocks.len().max(order.to.len()), Batch::<()>::COUNT)
        }
        Request::Verify { blocks } => (true, blocks.len(), MAX_VERIFIED),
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
