//! Counts the copies of many lease sets in one pass. One request can cover items of several series.

use std::collections::{BTreeMap, BTreeSet};

use chordfs_blockstore::{BlockHash, Count, Lease};

use super::{
    Ledger,
    disk::{LedgerDisk, State},
    item_file::{Line, Reader},
};
use crate::{
    Error, Files,
    leased::{self, ShortestLease},
};

const ITEMS_AT_ONCE: usize = 1 << 14;

/// What a census found out about one lease set.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tally {
    pub items: u64,
    /// The fewest copies of any block.
    pub copies: u8,
    pub has_lost_records: bool,
    /// Whether all copies of some block lie with one member.
    pub is_with_one_member: bool,
    pub lease: ShortestLease,
}

/// The lease sets of one series that are being counted, by number.
struct Counting {
    series: String,
    lease_sets: BTreeMap<u32, BlockHash>,
}

/// Reads the items of one series after another.
struct Items {
    unopened: Vec<(String, BTreeSet<BlockHash>)>,
    opened: Vec<Counting>,
    /// Reads the items of the last series in `opened`.
    reader: Reader,
}

impl Ledger {
    /// Counts the copies of the `chosen` ids of each series, without renewing any lease. An id is
    /// left out of the result unless the ledger lists all of its items.
    pub(crate) async fn census(
        &self,
        files: &Files,
        chosen: BTreeMap<String, BTreeSet<BlockHash>>,
    ) -> Result<BTreeMap<(String, BlockHash), Tally>, Error> {
        let unopened = chosen.into_iter().collect();
        let mut items = Items { unopened, opened: Vec::new(), reader: Reader::EMPTY };
        let mut tallies = BTreeMap::<(usize, BlockHash), Tally>::new();
        loop {
            let lines;
            (lines, items) = self.run(move |disk| (items.next_lines(disk), items)).await;
            let lines = lines?;
            if lines.is_empty() {
                let named = |((at, id), tally): ((usize, _), _)| {
                    ((items.opened[at].series.clone(), id), tally)
                };
                return Ok(tallies.into_iter().map(named).collect());
            }
            let leased: Vec<_> = lines.iter().map(|(_, line)| line.item.clone()).collect();
            let counts = leased::renew(&files.client, &leased, Lease::default()).await?;
            // Most items of a series belong to the same lease sets. Tally each such group of items
            // first, and then add the group's tally to each of its lease sets.
            let mut groups = BTreeMap::new();
            for ((at, line), count) in lines.iter().zip(&counts) {
                let (_, tally) =
                    groups.entry((*at, &line.lease_sets)).or_insert((line, Tally::EMPTY));
                tally.add(line.item.record.is_some(), count);
            }
            for ((at, _), (line, tally)) in groups {
                for (_, id) in line.among(&items.opened[at].lease_sets) {
                    tallies.entry((at, *id)).or_insert(Tally::EMPTY).merge(tally);
                }
            }
        }
    }
}

impl Items {
    /// The next batch of lines, each with the index of its series in `opened`. The batch is empty
    /// when all series have been read.
    fn next_lines(&mut self, disk: &LedgerDisk) -> Result<Vec<(usize, Line)>, Error> {
        let mut lines = Vec::new();
        while lines.len() < ITEMS_AT_ONCE {
            if let Some(counting) = self.opened.last()
                && let Some(page) = disk.next_page(&counting.series, &mut self.reader)?
            {
                let is_chosen = |line: &Line| line.among(&counting.lease_sets).next().is_some();
                let at = self.opened.len() - 1;
                lines.extend(page.into_iter().filter(is_chosen).map(|line| (at, line)));
                continue;
            }
            let Some((name, ids)) = self.unopened.pop() else { break };
            let Some(series) = disk.series(&name)? else { continue };
            let whole = series.lease_sets.into_iter().filter(|(_, (id, state))| {
                ids.contains(id) && matches!(state, State::Filed { is_whole: true, .. })
            });
            let lease_sets = whole.map(|(number, (id, _))| (number, id)).collect();
            self.reader = disk.items(&name)?;
            self.opened.push(Counting { series: name, lease_sets });
        }
        Ok(lines)
    }
}

impl Tally {
    const EMPTY: Self = Self {
        items: 0,
        copies: u8::MAX,
        has_lost_records: false,
        is_with_one_member: false,
        lease: ShortestLease::OF_NONE,
    };

    fn add(&mut self, is_record: bool, count: &Count) {
        self.items += 1;
        if is_record {
            self.has_lost_records |= count.copies == 0;
        } else {
            self.copies = self.copies.min(count.copies);
            self.is_with_one_member |= count.is_with_one_member;
            self.lease.add(count);
        }
    }

    fn merge(&mut self, other: Self) {
        self.items += other.items;
        self.copies = self.copies.min(other.copies);
        self.has_lost_records |= other.has_lost_records;
        self.is_with_one_member |= other.is_with_one_member;
        self.lease.merge(other.lease);
    }
}
