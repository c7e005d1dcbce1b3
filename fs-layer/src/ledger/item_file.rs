//! The items of one series, in order of id, each with the lease sets that it belongs to.
//!
//! The file is a sequence of pages. Each page holds the length of its body (u32), the first eight
//! bytes of the body's BLAKE3 hash, and the body: a list of lines encoded with postcard. An empty
//! page ends the file, so that truncation is detected.

use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, BufReader, BufWriter, Read, Write},
    path::Path,
};

use chordfs_blockstore::encode;
use serde::{Deserialize, Serialize};

use crate::leased::Leased;

const PAGE_LEN: usize = 4096;
const CHECK_LEN: usize = 8;
const MAX_PAGE_BYTES: u32 = 64 << 20;

#[derive(Serialize, Deserialize)]
pub(super) struct Line {
    pub item: Leased,
    /// The numbers of the lease sets that the item belongs to, as sorted, inclusive ranges.
    pub lease_sets: Vec<(u32, u32)>,
}

pub(super) struct Reader(Option<BufReader<File>>);

pub(super) struct Writer {
    file: BufWriter<File>,
    page: Vec<Line>,
}

impl Line {
    /// The entries of `lease_sets` that this item belongs to.
    pub fn among<'a, T>(
        &'a self,
        lease_sets: &'a BTreeMap<u32, T>,
    ) -> impl Iterator<Item = (&'a u32, &'a T)> {
        let runs = self.lease_sets.iter().filter(|(first, last)| first <= last);
        runs.flat_map(|(first, last)| lease_sets.range(first..=last))
    }

    pub fn add_to(&mut self, lease_set: u32) {
        self.lease_sets.push((lease_set, lease_set));
        self.lease_sets.sort_unstable();
        self.lease_sets.dedup_by(|next, run| {
            let touches = next.0 <= run.1.saturating_add(1);
            if touches {
                run.1 = run.1.max(next.1);
            }
            touches
        });
    }
}

impl Reader {
    /// A reader for a series that has no items yet.
    pub const EMPTY: Self = Self(None);

    pub fn open(path: &Path) -> io::Result<Self> {
        Ok(Self(Some(BufReader::new(File::open(path)?))))
    }

    /// Returns `None` at the end of the file. A damaged file gives an error of the kind
    /// `InvalidData`.
    pub fn next_page(&mut self) -> io::Result<Option<Vec<Line>>> {
        let Some(file) = &mut self.0 else { return Ok(None) };
        let damaged = || io::Error::new(io::ErrorKind::InvalidData, "it is damaged");
        let mut read = |len: u32| {
            let mut bytes = Vec::new();
            file.take(len.min(MAX_PAGE_BYTES).into()).read_to_end(&mut bytes).map(|_| bytes)
        };
        let head = read(4 + CHECK_LEN as u32)?;
        let (len, check) = head.split_first_chunk().ok_or_else(damaged)?;
        let body = read(u32::from_be_bytes(*len))?;
        let page = postcard::from_bytes::<Vec<Line>>(&body).ok();
        let page = page.filter(|_| *check == blake3::hash(&body).as_bytes()[..CHECK_LEN]);
        let page = page.ok_or_else(damaged)?;
        if page.is_empty() {
            self.0 = None;
        }
        Ok(self.0.is_some().then_some(page))
    }
}

impl Writer {
    pub fn new(file: File) -> Self {
        Self { file: BufWriter::new(file), page: Vec::new() }
    }

    pub fn push(&mut self, line: Line) -> io::Result<()> {
        self.page.push(line);
        if self.page.len() < PAGE_LEN { Ok(()) } else { self.end_page() }
    }

    pub fn finish(mut self) -> io::Result<File> {
        if !self.page.is_empty() {
            self.end_page()?;
        }
        self.end_page()?;
        Ok(self.file.into_inner()?)
    }

    fn end_page(&mut self) -> io::Result<()> {
        let body = encode(&std::mem::take(&mut self.page));
        self.file.write_all(&(body.len() as u32).to_be_bytes())?;
        self.file.write_all(&blake3::hash(&body).as_bytes()[..CHECK_LEN])?;
        self.file.write_all(&body)
    }
}
