//! Gathers evidence on health. While nothing changes in the ring, the cost does not grow with the
//! amount of content.
//!
//! Counting the copies of every block is costly, so a count is trusted until there is a reason to
//! doubt it. A cheap *roll call* looks for such reasons: it asks each host for a number that
//! changes whenever that host may have lost something.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use chordfs_blockstore::{BlockHash, Error as StorageError, Host, Lease, PeerId};
use futures::{StreamExt, stream};
use tokio::time::Instant;

use super::{Baseline, Finding, Level, Matter, Trouble, is_near_its_end};
use crate::{Error, Files, Ledger, Selection, ledger::Tally};

const HOSTS_AT_ONCE: usize = 64;
/// The time between roll calls grows with the ring, within these bounds.
const SHORTEST_PAUSE: Duration = Duration::from_secs(8);
const LONGEST_PAUSE: Duration = Duration::from_secs(20);
const PAUSE_PER_HOST: Duration = Duration::from_millis(400);
/// A count that is in doubt is repeated only after a rest, which lasts this long for each item that
/// was counted in the same pass.
const REST_PER_ITEM: Duration = Duration::from_micros(100);
/// The rest between counts is multiplied by this factor while we wait for a repair or a renewal,
/// and by its square while all is well.
const PATIENCE_FACTOR: u32 = 10;
/// A count is repeated this often even if nothing casts doubt on it, so that we notice leases that
/// someone else has ended.
const RECOUNT_EVERY: Duration = Duration::from_secs(1800);

/// Something that a home publishes or mirrors.
#[derive(Clone, Debug)]
#[doc(hidden)]
pub struct Watched {
    /// Its series in the ledger.
    pub series: String,
    pub selection: Selection,
    pub lease: Lease,
    /// When it was published, in Unix seconds, if that is known.
    pub leased_at: Option<u64>,
    pub has_parity: bool,
}

/// Keeps the evidence for a verdict up to date. Its owner calls [`call_roll`](Self::call_roll) and
/// [`count`](Self::count) in turn, with a [`pause`](Self::pause) after each round.
#[derive(Debug, Default)]
#[doc(hidden)]
pub struct Watcher {
    lease_sets: BTreeMap<(String, BlockHash), LeaseSet>,
    /// The hosts that answered the last roll call, each with its loss counter. The counter is
    /// `None` if there was no content to watch, because hosts are then not asked for it.
    present: BTreeMap<PeerId, Option<u64>>,
    /// Why the last roll call or count failed.
    failure: Option<String>,
}

#[derive(Debug)]
struct LeaseSet {
    watched: Watched,
    count: Option<Counted>,
    is_in_doubt: bool,
}

#[derive(Clone, Copy, Debug)]
struct Counted {
    at: Instant,
    /// When `copies` last changed, or the count was last in doubt.
    steady_since: Instant,
    /// How many items were counted in the same pass. It estimates the cost of the next pass.
    pass_items: u64,
    copies: u8,
    can_be_rebuilt: bool,
    has_lost_records: bool,
    is_with_one_member: bool,
    lease_left: Duration,
}

impl Watcher {
    /// Replaces the watched content with `all`. Content that was already watched keeps its count.
    pub fn watch(&mut self, all: Vec<Watched>) {
        let mut before = std::mem::take(&mut self.lease_sets);
        for watched in all {
            let key = (watched.series.clone(), watched.selection.root.id);
            let lease_set = match before.remove(&key) {
                // Keep the count only if the content was not published again, because a new publish
                // may have restored lost blocks.
                Some(old) if old.watched.leased_at == watched.leased_at => {
                    LeaseSet { watched, ..old }
                }
                _ => LeaseSet { watched, count: None, is_in_doubt: true },
            };
            self.lease_sets.insert(key, lease_set);
        }
    }

    /// How long to wait before the next roll call, unless the ring is seen to change.
    pub fn pause(&self) -> Duration {
        (PAUSE_PER_HOST * self.present.len() as u32).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
    }

    /// The hosts that answered the last roll call.
    pub fn live_hosts(&self) -> BTreeSet<PeerId> {
        self.present.keys().copied().collect()
    }

    /// For each lease set, the fewest copies that any of its blocks has. Lease sets whose count is
    /// in doubt are left out.
    pub fn copies(&self) -> impl Iterator<Item = (&(String, BlockHash), u8)> {
        let trusted = self.lease_sets.iter().filter(|(_, lease_set)| !lease_set.is_in_doubt);
        trusted.filter_map(|(key, lease_set)| Some((key, lease_set.count?.copies)))
    }

    /// The lease sets that have a block whose copies all lie with one member.
    pub fn with_one_member(&self) -> impl Iterator<Item = &(String, BlockHash)> {
        let is_meant = |own: &LeaseSet| {
            !own.is_in_doubt && own.count.is_some_and(|count| count.is_with_one_member)
        };
        self.lease_sets.iter().filter(move |(_, own)| is_meant(own)).map(|(key, _)| key)
    }

    /// Has all copies counted again.
    pub fn doubt_all(&mut self) {
        self.lease_sets.values_mut().for_each(|lease_set| lease_set.is_in_doubt = true);
    }

    /// Finds out which hosts are live, and marks the counts as in doubt if a host has gone or may
    /// have lost something. Returns the hosts that the ring lists.
    pub async fn call_roll(&mut self, files: &Files) -> Vec<Host> {
        let listed = files.client.ring().hosts().await.map_err(StorageError::from);
        self.failure = listed.as_ref().err().map(ToString::to_string);
        let (listed, has_content) = (listed.unwrap_or_default(), !self.lease_sets.is_empty());
        let call = |host: Host| async move {
            // With no content to lose, we trust the ring's list of hosts, which saves a connection
            // to every host.
            let losses = match has_content {
                true => Some(files.client.losses_of(&host).await.ok()?),
                false => None,
            };
            Some((host.id(), losses))
        };
        let answers = stream::iter(listed.clone()).map(call).buffer_unordered(HOSTS_AT_ONCE);
        let present: BTreeMap<_, _> = answers.filter_map(std::future::ready).collect().await;
        let may_have_lost =
            self.present.iter().any(|(host, losses)| present.get(host) != Some(losses));
        let has_newcomers = present.keys().any(|host| !self.present.contains_key(host));
        for lease_set in self.lease_sets.values_mut() {
            let is_short =
                lease_set.count.is_some_and(|count| count.copies < files.client.replicas());
            lease_set.is_in_doubt |= may_have_lost || (has_newcomers && is_short);
        }
        self.present = present;
        listed
    }

    /// Counts the copies of the lease sets that are due for a count, or of all lease sets if
    /// `counts_all` is set.
    pub async fn count(&mut self, files: &Files, ledger: &Ledger, counts_all: bool) {
        let mut due = BTreeMap::<String, BTreeSet<BlockHash>>::new();
        let reachable = self.present.len().min(files.client.replicas().into()) as u8;
        for ((series, id), _) in
            self.lease_sets.iter().filter(|(_, one)| counts_all || one.is_due(reachable))
        {
            due.entry(series.clone()).or_default().insert(*id);
        }
        if due.is_empty() || self.present.is_empty() {
            return;
        }
        // Copies may have moved to a host that has joined since the last lookup.
        files.client.ring().clear_cache();
        if let Err(error) = self.count_these(files, ledger, due).await {
            self.failure = Some(error.to_string());
        }
    }

    async fn count_these(
        &mut self,
        files: &Files,
        ledger: &Ledger,
        due: BTreeMap<String, BTreeSet<BlockHash>>,
    ) -> Result<(), Error> {
        let tallies = ledger.census(files, due.clone()).await?;
        // The lease sets of a series share most of their items, which are counted only once.
        let largest = |(series, ids): (&String, &BTreeSet<BlockHash>)| {
            ids.iter().filter_map(|id| Some(tallies.get(&(series.clone(), *id))?.items)).max()
        };
        let pass_items = due.iter().filter_map(largest).sum();
        let told = tallies.values().filter(|tally| tally.lease.get().is_some()).count();
        let has_untold_leases = told < due.values().map(BTreeSet::len).sum();
        let renewals =
            if has_untold_leases { ledger.renewal_times().await? } else { BTreeMap::new() };
        let is_due = |(series, id): &(String, BlockHash)| {
            due.get(series).is_some_and(|ids| ids.contains(id))
        };
        for (key, lease_set) in self.lease_sets.iter_mut().filter(|(key, _)| is_due(key)) {
            let estimate = lease_set.watched.estimate_lease(&renewals, ledger.now());
            let mut count = lease_set.watched.conclude(files, tallies.get(key), estimate).await?;
            count.pass_items = count.pass_items.max(pass_items);
            if let Some(last) =
                lease_set.count.filter(|last| last.copies == count.copies && !lease_set.is_in_doubt)
            {
                count.steady_since = last.steady_since;
            }
            (lease_set.count, lease_set.is_in_doubt) = (Some(count), false);
        }
        Ok(())
    }

    /// Every finding that speaks against good health. Findings with the level `Ok` are only for
    /// information.
    pub fn findings(&self, baseline: &Baseline) -> Vec<Finding> {
        let unknown = |matter| Finding { level: Level::Unknown, matter };
        let mut found = Vec::from_iter(self.failure.clone().map(Matter::RingSilent).map(unknown));
        let live = self.live_hosts();
        if live.is_empty() {
            let silent = || unknown(Matter::RingSilent("no host answers".into()));
            return vec![found.pop().unwrap_or_else(silent)];
        }
        found.extend(baseline.judge_hosts(&live));
        let uncounted = self.lease_sets.len() - self.copies().count();
        found.extend((uncounted > 0).then(|| unknown(Matter::Uncounted(uncounted))));
        let expected = baseline.expected_copies(&live);
        for LeaseSet { watched, count, .. } in self.lease_sets.values() {
            let troubles =
                count.iter().flat_map(|count| count.troubles(watched, expected, live.len()));
            found.extend(troubles.map(|(level, trouble)| watched.finding(level, trouble)));
        }
        found
    }

    /// The leases that are near their end, judging by the times that the home has recorded. This
    /// does not contact the ring.
    pub async fn ending_leases(&self, ledger: &Ledger) -> Result<Vec<Finding>, Error> {
        let renewals = ledger.renewal_times().await?;
        let ending = |LeaseSet { watched, .. }: &LeaseSet| {
            let left = watched.estimate_lease(&renewals, ledger.now());
            is_near_its_end(watched.lease, left)
                .then(|| watched.finding(Level::AtRisk, Trouble::LeaseEnding(left)))
        };
        Ok(self.lease_sets.values().filter_map(ending).collect())
    }
}

impl LeaseSet {
    /// Whether this lease set should be counted now. `reachable` is the number of copies that the
    /// live hosts could hold.
    fn is_due(&self, reachable: u8) -> bool {
        let Some(count) = self.count else { return true };
        let (age, rest) =
            (count.at.elapsed(), REST_PER_ITEM * count.pass_items.try_into().unwrap_or(u32::MAX));
        if self.is_in_doubt {
            age >= rest
        } else if is_near_its_end(self.watched.lease, count.lease_left.saturating_sub(age)) {
            age >= rest * PATIENCE_FACTOR
        } else if count.copies < reachable || count.has_lost_records {
            // Hosts do not announce a repair, so we poll for it, and back off while the number of
            // copies stays the same.
            let steady_for = count.at - count.steady_since;
            age >= (rest * PATIENCE_FACTOR).max((steady_for / PATIENCE_FACTOR).min(RECOUNT_EVERY))
        } else {
            age >= RECOUNT_EVERY.max(rest * PATIENCE_FACTOR.pow(2))
        }
    }
}

impl Counted {
    fn troubles(&self, of: &Watched, expected: u8, live: usize) -> Vec<(Level, Trouble)> {
        let short = Trouble::Short { copies: self.copies, expected };
        let copies = match self.copies {
            0 if self.can_be_rebuilt => Some((Level::AtRisk, Trouble::Rebuildable)),
            0 => return vec![(Level::Missing, Trouble::Missing)],
            copies if copies >= expected => None,
            1 if !of.has_parity || live == 1 => Some((Level::AtRisk, short)),
            _ => Some((Level::Degraded, short)),
        };
        let lease = is_near_its_end(of.lease, self.lease_left)
            .then_some((Level::AtRisk, Trouble::LeaseEnding(self.lease_left)));
        let records = self.has_lost_records.then_some((Level::Degraded, Trouble::LostRecords));
        [copies, lease, records].into_iter().flatten().collect()
    }
}

impl Watched {
    fn finding(&self, level: Level, trouble: Trouble) -> Finding {
        let (series, id) = (self.series.clone(), self.selection.root.id);
        Finding { level, matter: Matter::Content { series, id, trouble } }
    }

    /// Estimates the time left on the lease from when the home last took or renewed it. If that
    /// time is not recorded, the whole lease is assumed to be left.
    fn estimate_lease(&self, renewals: &BTreeMap<String, u64>, now: u64) -> Duration {
        let taken = renewals.get(&self.series).copied().max(self.leased_at).unwrap_or(now);
        self.lease.duration().saturating_sub(Duration::from_secs(now.saturating_sub(taken)))
    }

    /// Turns the ledger's `tally` into a count. Walks the content's tree if there is no tally, or
    /// if blocks are missing that parity may be able to rebuild.
    async fn conclude(
        &self,
        files: &Files,
        tally: Option<&Tally>,
        lease_estimate: Duration,
    ) -> Result<Counted, Error> {
        let mut count = Counted {
            at: Instant::now(),
            steady_since: Instant::now(),
            pass_items: 0,
            copies: tally.map_or(0, |tally| tally.copies),
            can_be_rebuilt: false,
            has_lost_records: tally.is_some_and(|tally| tally.has_lost_records),
            is_with_one_member: tally.is_some_and(|tally| tally.is_with_one_member),
            lease_left: tally.and_then(|tally| tally.lease.get()).unwrap_or(lease_estimate),
        };
        let walked = match tally {
            _ if count.copies == 0 && self.has_parity => {
                files.tree(self.selection.root).check(None).await
            }
            None => files.renew(self.selection.clone(), Lease::default()).await,
            Some(_) => return Ok(count),
        };
        match walked {
            Ok(health) => {
                count.copies = if tally.is_some() { 0 } else { health.min_copies };
                count.can_be_rebuilt = health.recoverable == health.missing;
                count.lease_left = health.lease_left.unwrap_or(count.lease_left);
                count.pass_items = health.blocks;
            }
            Err(Error::NotFound(_) | Error::Incomplete(_)) => {}
            Err(error) => return Err(error),
        }
        Ok(count)
    }
}
