//! Reading a topic: every holder is asked, and the newest of each record wins.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use chordfs_chord::{CallError, Host, Lookup, RingId};
use futures::{StreamExt, future::join_all, stream::FuturesUnordered};
use tokio::time::{Instant, sleep, timeout};

use super::BlockClient;
use crate::{Error, Lease, Record, Topic, offload, wire::Request};

/// How long the other holders are waited for once one has answered with records.
const STRAGGLER_TIMEOUT: Duration = Duration::from_secs(2);

/// How long `confirm` waits for hosts that do not answer. This is long enough for the ring to drop
/// hosts that have died.
const CONFIRM_TIMEOUT: Duration = Duration::from_secs(45);
const CONFIRM_EVERY: Duration = Duration::from_secs(2);

/// Which version of a record a new reader would get.
enum View {
    Current,
    Outdated,
    /// The result depends on hosts that do not answer.
    Unknown,
}

/// The records under one topic.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Records {
    /// For each author and slot, the newest that any holder has.
    pub records: Vec<Record>,
    /// Whether the topic is full, so that others may have been refused.
    pub is_full: bool,
}

impl Records {
    fn and(self, other: Self) -> Self {
        let mut newest = BTreeMap::new();
        self.records
            .into_iter()
            .chain(other.records)
            .for_each(|record| keep_newest(&mut newest, record));
        Self { records: newest.into_values().collect(), is_full: self.is_full || other.is_full }
    }
}

impl BlockClient {
    /// Reads the records under `topic`.
    pub async fn records(&self, topic: Topic) -> Result<Records, Error> {
        self.retrying(|| self.records_at(topic.position()), |_| None).await
    }

    /// Like [`records`](Self::records), but asks every host that follows the topic. It also finds
    /// the records that repair has yet to bring to the topic's holders, as after a partition.
    #[doc(hidden)]
    pub async fn records_everywhere(&self, topic: Topic) -> Result<Records, Error> {
        let read = || async move {
            let hosts = self.locate_in_full(topic.position()).await?.hosts();
            Ok(self.records_on(hosts, topic.position(), usize::MAX, None).await?.0)
        };
        self.retrying(read, |_| None).await
    }

    /// Returns once a new reader would get `record`, or a later version of it. The record must
    /// already have been [`put`](Self::put). This check is needed because readers stop at the first
    /// k hosts that have any records of the topic, even outdated ones.
    pub async fn confirm(&self, record: &Record, lease: Lease) -> Result<(), Error> {
        let (started, mut may_retry) = (Instant::now(), true);
        loop {
            match self.view_of(record).await? {
                View::Current => return Ok(()),
                View::Unknown if started.elapsed() < CONFIRM_TIMEOUT => {}
                // The holders may have changed since the put, so repeat the put once.
                View::Outdated if std::mem::take(&mut may_retry) => {}
                View::Outdated | View::Unknown => return Err(Error::Shadowed),
            }
            sleep(CONFIRM_EVERY).await;
            self.ring().clear_cache();
            self.put(vec![record.clone().into()], lease).await?;
        }
    }

    async fn view_of(&self, record: &Record) -> Result<View, Error> {
        let id = record.id();
        let (hosts, request) = (
            self.ring().locate_to_store(id.topic).await?.hosts(),
            Request::Records { topic: id.topic },
        );
        let ask = |host| self.call(host, &request);
        let mut hosts = hosts.iter();
        let mut asking: FuturesUnordered<_> =
            hosts.by_ref().take(self.replicas().into()).map(ask).collect();
        let mut view = View::Outdated;
        while let Some(reply) = asking.next().await {
            let Ok(reply) = reply else {
                view = View::Unknown;
                continue;
            };
            let (held, _) = offload(move || merge(BTreeMap::new(), id.topic, reply.payloads)).await;
            if held.get(&id.slot_id).is_some_and(|held| !record.supersedes(held)) {
                return Ok(View::Current);
            }
            if held.is_empty() {
                asking.extend(hosts.next().map(ask));
            }
        }
        Ok(view)
    }

    pub(crate) async fn records_at(&self, topic: RingId) -> Result<Records, Error> {
        // An old record cannot be told from the newest, so every read also hears the witnesses. They are asked at the
        // same time, and cause a further request only if they name other holders.
        let replicas = self.shared.replicas.at_least_guessed().into();
        let as_looked_up = async {
            let lookup = self.ring().locate(topic).await?;
            Ok::<_, Error>((self.records_on(lookup.hosts(), topic, replicas, None).await, lookup))
        };
        let (first, testimony) =
            futures::join!(as_looked_up, self.ring().testimony(topic).collect::<Vec<_>>());
        let (mut found, lookup) =
            first.map_or_else(|error| (Err(error), None), |(found, lookup)| (found, Some(lookup)));
        let mut lists = Vec::from_iter(lookup.iter().map(Lookup::hosts));
        // Hosts past the first k were asked if some of those had no records, so they too must agree then.
        let depth = found.as_ref().map_or(replicas, |(_, asked)| replicas.max(*asked));
        for hosts in testimony.iter().map(Lookup::hosts) {
            let is_covered = |known: &Vec<Host>| {
                hosts
                    .iter()
                    .take(depth.min(known.len().max(replicas)))
                    .all(|host| known.iter().take(depth).any(|other| other == host))
            };
            if !lists.iter().any(is_covered) {
                lists.push(hosts);
            }
        }
        // A testimony may list a host that has just gone, which is not worth a full timeout.
        let deadline = found.is_ok().then(|| Instant::now() + STRAGGLER_TIMEOUT);
        let others = lists
            .into_iter()
            .skip(lookup.iter().len())
            .map(|hosts| self.records_on(hosts, topic, replicas, deadline));
        for (more, _) in join_all(others).await.into_iter().flatten() {
            found = Ok((found.map(|(known, _)| known).unwrap_or_default().and(more), 0));
        }
        match (found?.0, lookup) {
            (found, Some(lookup)) if found.records.is_empty() && testimony.is_empty() => {
                let unlisted = self.unlisted_holders(topic, &lookup).await;
                Ok(self
                    .records_on(unlisted, topic, replicas, None)
                    .await
                    .map_or(found, |(more, _)| more))
            }
            (found, _) => Ok(found),
        }
    }

    /// Asks the hosts in turn, until `enough` of them have sent records. Also returns how many were asked.
    async fn records_on(
        &self,
        mut all: Vec<Host>,
        topic: RingId,
        enough: usize,
        deadline: Option<Instant>,
    ) -> Result<(Records, usize), Error> {
        all.sort_by_key(|host| self.ring().is_suspect(host.id()));
        let (mut hosts, request) = (all.iter(), &Request::Records { topic });
        let (mut asking, mut awaited, mut has_probed) =
            (FuturesUnordered::new(), Vec::new(), false);
        let (mut newest, mut is_full) = (BTreeMap::<[u8; 16], Record>::new(), false);
        let (mut holders, mut answered) = (0, Err(CallError::TimedOut));
        loop {
            // A host that has no records of the topic may be new or full, so it does not count as a
            // holder, and a further host is asked.
            let vacancies = enough.saturating_sub(holders + asking.len());
            for host in hosts.by_ref().take(vacancies) {
                awaited.push(host.id());
                asking.push(async move { (host.id(), self.call(host, request).await) });
            }
            let reply = match timeout(STRAGGLER_TIMEOUT, asking.next()).await {
                Ok(reply) => reply,
                Err(_) if holders > 0 || deadline.is_some_and(|at| at <= Instant::now()) => None,
                Err(_) => {
                    if !std::mem::replace(&mut has_probed, true) {
                        self.probe(&all);
                    }
                    // A host that has just failed is not given a second full timeout, unless
                    // it is the only hope of an answer.
                    let has_others = answered.is_ok() || hosts.len() > 0;
                    if has_others && awaited.iter().all(|peer| self.ring().is_suspect(*peer)) {
                        asking.clear();
                        awaited.clear();
                    }
                    continue;
                }
            };
            awaited.retain(|peer| reply.as_ref().is_none_or(|(from, _)| from != peer));
            match reply.map(|(_, reply)| reply) {
                Some(Ok(reply)) => {
                    let known = std::mem::take(&mut newest);
                    let sound;
                    (newest, sound) = offload(move || merge(known, topic, reply.payloads)).await;
                    is_full |= sound >= Topic::MAX_RECORDS;
                    (holders, answered) = (holders + usize::from(sound > 0), Ok(()));
                }
                Some(Err(error)) => answered = answered.or(Err(error)),
                None => break,
            }
        }
        answered.map_err(chordfs_chord::Error::from)?;
        Ok((Records { records: newest.into_values().collect(), is_full }, all.len() - hosts.len()))
    }

    /// Pings `hosts` in the background, so that the silent ones become suspects within seconds.
    /// Calls to them would otherwise time out one after another.
    fn probe(&self, hosts: &[Host]) {
        for host in hosts.iter().filter(|host| !self.ring().is_suspect(host.id())) {
            let (ring, host) = (self.ring().clone(), host.clone());
            tokio::spawn(async move { ring.probe(&host).await });
        }
    }
}

/// Merges the valid records among `payloads` into `newest`. Returns the result and the number of
/// valid records.
fn merge(
    mut newest: BTreeMap<[u8; 16], Record>,
    topic: RingId,
    payloads: Vec<Bytes>,
) -> (BTreeMap<[u8; 16], Record>, usize) {
    // Holders mostly return the same records, so skip the signature check for records that have
    // been verified already.
    let known: std::collections::BTreeSet<_> =
        newest.values().map(|record| record.as_bytes().clone()).collect();
    let mut sound = payloads.iter().filter(|bytes| known.contains(*bytes)).count();
    let fresh =
        payloads.into_iter().filter(|bytes| !known.contains(bytes)).filter_map(Record::from_bytes);
    for record in fresh.filter(|record| record.id().topic == topic) {
        sound += 1;
        keep_newest(&mut newest, record);
    }
    (newest, sound)
}

fn keep_newest(newest: &mut BTreeMap<[u8; 16], Record>, record: Record) {
    let slot_id = record.id().slot_id;
    if newest.get(&slot_id).is_none_or(|other| record.supersedes(other)) {
        newest.insert(slot_id, record);
    }
}
