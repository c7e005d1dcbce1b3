//! Listing a folder a page at a time in natural order: subfolders first, and `2` before `10`.
//!
//! A folder is stored in byte order, so each page needs one pass through all of it. Only the page is kept in memory.

use std::{cmp::Ordering, collections::BinaryHeap};

use chordfs_fs_layer::{Folder, Tree, TreeNode, Visit};

use super::{Responder, Result, turn};

/// A pass ends after this many entries, because a few blocks can describe a folder that would take years to list.
const MAX_SCANNED: u64 = 2_000_000;
const YIELD_EVERY: u64 = 4096;

/// An entry's place in natural order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rank {
    pub is_folder: bool,
    pub name: Vec<u8>,
}

/// Collects the first entries after a given one, from entries that arrive in any order.
pub struct Pager<T> {
    after: Option<Rank>,
    word: String,
    len: usize,
    best: BinaryHeap<Ranked<T>>,
    before: u64,
    total: u64,
}

/// One page of entries.
pub struct Page<T> {
    pub entries: Vec<(Rank, T)>,
    /// How many entries come before this page, and how many there are in all.
    pub before: u64,
    pub total: u64,
    /// Whether the folder has further entries that no page shows.
    pub is_cut: bool,
}

struct Ranked<T>(Rank, T);

impl Rank {
    /// Reads what [`cursor`](Self::cursor) wrote.
    pub fn from_cursor(cursor: &[u8]) -> Self {
        let folder = cursor.strip_suffix(b"/");
        Self { is_folder: folder.is_some(), name: folder.unwrap_or(cursor).into() }
    }

    fn cursor(&self) -> Vec<u8> {
        [&self.name[..], if self.is_folder { b"/" } else { b"" }].concat()
    }
}

impl Ord for Rank {
    fn cmp(&self, other: &Self) -> Ordering {
        other.is_folder.cmp(&self.is_folder).then_with(|| compare(&self.name, &other.name))
    }
}

impl PartialOrd for Rank {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> Ord for Ranked<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.cmp(&other.0)
    }
}

impl<T> PartialOrd for Ranked<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> PartialEq for Ranked<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<T> Eq for Ranked<T> {}

/// Orders names as people do: numbers by their value, and ASCII letters whatever their case.
pub fn compare(one: &[u8], other: &[u8]) -> Ordering {
    fn tokens(name: &[u8]) -> impl Iterator<Item = (u8, usize, &[u8])> {
        name.chunk_by(|a, b| a.is_ascii_digit() && b.is_ascii_digit()).map(|run| {
            if !run[0].is_ascii_digit() {
                return (run[0].to_ascii_lowercase(), 0, &run[..0]);
            }
            let number = &run[run.iter().take_while(|digit| **digit == b'0').count()..];
            (b'0', number.len(), number)
        })
    }
    tokens(one).cmp(tokens(other)).then_with(|| one.cmp(other))
}

impl<T> Pager<T> {
    /// It takes only the names that contain `word`, in either case.
    pub fn new(after: Option<Rank>, word: &str, len: usize) -> Self {
        Self {
            after,
            word: word.trim().to_lowercase(),
            len,
            best: BinaryHeap::new(),
            before: 0,
            total: 0,
        }
    }

    pub fn offer(&mut self, rank: Rank, value: T) {
        if !self.word.is_empty()
            && !String::from_utf8_lossy(&rank.name).to_lowercase().contains(&self.word)
        {
            return;
        }
        self.total += 1;
        if self.after.as_ref().is_some_and(|after| rank <= *after) {
            self.before += 1;
        } else if self.best.len() < self.len {
            self.best.push(Ranked(rank, value));
        } else if let Some(mut worst) = self.best.peek_mut().filter(|worst| rank < worst.0) {
            *worst = Ranked(rank, value);
        }
    }

    pub fn finish(self) -> Page<T> {
        let entries =
            self.best.into_sorted_vec().into_iter().map(|Ranked(rank, value)| (rank, value));
        Page { entries: entries.collect(), before: self.before, total: self.total, is_cut: false }
    }
}

impl<T> Page<T> {
    /// Where the next page begins, if there is one.
    pub fn next(&self) -> Option<Vec<u8>> {
        let has_more = self.before + (self.entries.len() as u64) < self.total;
        self.entries.last().filter(|_| has_more).map(|(rank, _)| rank.cursor())
    }
}

impl Responder {
    pub async fn page_of(
        &self,
        tree: &Tree,
        folder: &Folder,
        mut pager: Pager<TreeNode>,
    ) -> Result<Page<TreeNode>> {
        let _turn = turn(&self.sorts).await?;
        let mut walk = tree.traverse(folder);
        walk.enters_nothing();
        for count in 1..=MAX_SCANNED {
            let Some(Visit::Entry(entry)) = walk.next().await? else { return Ok(pager.finish()) };
            let is_folder = matches!(entry.node, TreeNode::Folder(_));
            pager.offer(Rank { is_folder, name: entry.name }, entry.node);
            if count % YIELD_EVERY == 0 {
                tokio::task::yield_now().await;
            }
        }
        Ok(Page { is_cut: true, ..pager.finish() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_follow_each_other_in_natural_order() {
        let sorted = [
            "z9/",
            "z10/",
            "02",
            "2",
            "10",
            "a1b2",
            "A1b10",
            "a99999999999999999999",
            "a100000000000000000000",
            "B",
        ];
        let (mut after, mut seen) = (None, Vec::new());
        loop {
            let mut pager = Pager::new(after, "", 3);
            sorted
                .iter()
                .rev()
                .for_each(|name| pager.offer(Rank::from_cursor(name.as_bytes()), *name));
            let page = pager.finish();
            assert_eq!((page.before, page.total), (seen.len() as u64, 10));
            seen.extend(page.entries.iter().map(|(_, name)| *name));
            let Some(next) = page.next() else { break };
            after = Some(Rank::from_cursor(&next));
        }
        assert_eq!(seen, sorted);
    }
}
