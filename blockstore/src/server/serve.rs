//! Answering storage requests.

use std::sync::Arc;

use bytes::Bytes;
use chordfs_chord::{Caller, Handler, Message, PeerId, Rejection, RingId};
use futures::future::BoxFuture;

use super::Keeper;
use crate::{
    Batch, BlockHash, Item, Lease, StoreError, Topic,
    item::{Key, Kind},
    offload,
    span::Span,
    store::unix_seconds,
    wire::{Answer, Got, Holding, Request, Summary},
};

impl Handler for Keeper {
    fn handle(
        &self,
        caller: Caller,
        request: Message,
    ) -> BoxFuture<'_, Result<Message, Rejection>> {
        Box::pin(async move { self.answer(caller, request.head()?, request.payloads).await })
    }
}

impl Keeper {
    async fn answer(
        &self,
        caller: Caller,
        request: Request,
        payloads: Vec<Bytes>,
    ) -> Result<Message, Rejection> {
        check(&request, caller)?;
        Ok(match request {
            Request::Get { blocks } => self.get(blocks).await?,
            Request::GetCached { hash } => {
                let block = self.cache.get_or_fetch(hash, &self.client).await;
                self.served(&(), block.map(|block| block.data().clone()).into_iter().collect())
            }
            Request::Records { topic } => Message::with_payloads(&(), self.records(topic).await?),
            Request::Offer { items, claim } => {
                Message::new(&self.offer(caller.peer, items, claim).await?)
            }
            Request::Put { items } => Message::new(&self.put(items, payloads).await?),
            Request::Summarize { spans } => {
                let epoch = self.store.epoch();
                let fingerprints = self.store.run(move |store| store.fingerprints(&spans)).await;
                let fingerprints = fingerprints.map_err(unavailable)?;
                Message::new(&Summary { fingerprints, epoch, unix_seconds: unix_seconds() })
            }
            Request::Mend => {
                self.mend.notify_one();
                Message::new(&())
            }
        })
    }

    async fn get(&self, blocks: Vec<(BlockHash, bool)>) -> Result<Message, Rejection> {
        let is_popular = |&(hash, has_cache): &_| (hash, has_cache && self.cache.is_popular(hash));
        let blocks: Vec<_> = blocks.iter().map(is_popular).collect();
        let read = self.store.run(|store| {
            let (mut answers, mut payloads, mut bytes) = (Vec::new(), Vec::new(), 0);
            for (hash, is_popular) in blocks {
                answers.push(match is_popular {
                    true => Answer::Popular,
                    false if bytes >= Batch::<()>::BYTES => Answer::Later,
                    false => store.get(hash)?.map_or(Answer::Absent, |block| {
                        bytes += block.data().len();
                        payloads.push(block.data().clone());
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

    async fn records(&self, topic: RingId) -> Result<Vec<Bytes>, Rejection> {
        let read = self.store.run(move |store| {
            let listed = store.list(Span::at(topic), None, Topic::MAX_RECORDS)?;
            let records = listed.iter().filter(|listed| listed.key.kind() == Kind::Record);
            let items = records.filter_map(|listed| store.read(&listed.key).transpose());
            items.map(|item| Ok(item?.bytes().clone())).collect::<Result<_, StoreError>>()
        });
        read.await.map_err(unavailable)
    }

    async fn offer(
        &self,
        from: PeerId,
        items: Vec<(Key, Lease)>,
        claim: bool,
    ) -> Result<Vec<Holding>, Rejection> {
        if self.is_leaving() {
            return Ok(vec![Holding::Full; items.len()]);
        }
        let keys: Vec<_> = items.iter().map(|(key, _)| *key).collect();
        let mut holdings =
            self.store.run(move |store| store.renew(&items)).await.map_err(unavailable)?;
        let is_full = holdings.contains(&Holding::Lacks) && self.reclaimer.is_hopeless();
        let mut claims = self.claims.lock();
        for (key, holding) in
            keys.iter().zip(&mut holdings).filter(|(_, holding)| **holding == Holding::Lacks)
        {
            if is_full {
                *holding = Holding::Full;
            } else if claim && !claims.grant(*key, from) {
                *holding = Holding::Coming;
            }
        }
        Ok(holdings)
    }

    async fn put(
        &self,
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
        self.claims.lock().release(items.iter().map(|(item, _)| item.key()));
        holdings.map_err(unavailable)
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
        Request::Mend => (false, 0, 0),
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
