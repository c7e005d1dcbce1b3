//! The blocks that describe other blocks, and the rules that each must keep.
//!
//! While a manifest is decoded, it is validated against the reference that led to it, so that no
//! reader ever sees an invalid name, a duplicate name, or sizes that do not add up.

use chordfs_blockstore::{Block, Want, encode};
use serde::{Deserialize, Serialize};

use super::{
    seal::TAG_LEN,
    tree_node::{Part, PartKind, Ref},
};
use crate::{Entry, Error, Folder, Key, Secret, Totals, TreeNode};

/// The first byte of every manifest.
const VERSION: u8 = 1;

pub(crate) const MIN_CHUNK: usize = 128 << 10;
pub(crate) const AVERAGE_CHUNK: usize = 256 << 10;
pub(crate) const MAX_CHUNK: usize = 1 << 20;
/// The most parts, entries or pages in one manifest.
pub(crate) const MAX_FAN_OUT: usize = 1024;
/// The maximum length of a root block.
pub(crate) const MAX_ROOT_LEN: u32 = 512;
/// Enough levels for a file or a folder of any size.
const MAX_HEIGHT: u8 = 8;
const MAX_NAME_LEN: usize = 1024;
const MAX_SYMLINK_LEN: usize = 4096;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Manifest {
    Root(TreeNode),
    Index(Vec<Part>),
    Page(Page),
}

/// Part of a folder's listing, sorted in byte order of the names.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Page {
    Entries(Vec<Entry>),
    /// Lower pages, each with the first name in it.
    Runs(Vec<(Vec<u8>, Folder)>),
}

/// The stored form of a manifest. An encrypted manifest still lists the blocks beneath it in the
/// clear, so that a host without the key can mirror, count and renew them.
#[derive(Serialize, Deserialize)]
enum Envelope {
    Plain(Manifest),
    Sealed(Vec<Edge>, Vec<u8>),
}

/// A reference from a manifest to a block beneath it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Edge {
    pub to: Ref,
    pub is_manifest: bool,
}

/// An edge, and the name of its entry if it has one.
pub(crate) type NamedEdge = (Option<Vec<u8>>, Edge);

/// The range of names that a page may hold: from `first` inclusive to `end` exclusive, if there is
/// an end.
#[derive(Clone, Debug, Default)]
pub(crate) struct Bounds {
    pub first: Vec<u8>,
    pub end: Option<Vec<u8>>,
}

impl Manifest {
    pub fn into_block(self, secret: Option<&Secret>) -> (Block, Ref) {
        let (envelope, key) = match secret {
            None => (Envelope::Plain(self), None),
            Some(secret) => {
                let plain = encode(&self);
                let edges = self
                    .edges()
                    .into_iter()
                    .map(|(_, edge)| Edge { to: Ref { key: None, ..edge.to }, ..edge });
                let key = secret.key_for(&plain);
                (Envelope::Sealed(edges.collect(), key.seal(&plain)), Some(key))
            }
        };
        let block = Block::new(encode(&(VERSION, envelope)).into());
        let named = Ref::to(&block, key);
        (block, named)
    }

    fn edges(&self) -> Vec<NamedEdge> {
        match self {
            Self::Root(node) => Edge::of(node).map(|edge| (None, edge)).into_iter().collect(),
            Self::Index(parts) => {
                parts.iter().filter_map(|part| Some((None, Edge::of_part(part)?))).collect()
            }
            Self::Page(Page::Entries(entries)) => entries
                .iter()
                .filter_map(|entry| Some((Some(entry.name.clone()), Edge::of(&entry.node)?)))
                .collect(),
            Self::Page(Page::Runs(runs)) => runs
                .iter()
                .map(|(_, run)| (None, Edge { to: run.page, is_manifest: true }))
                .collect(),
        }
    }

    fn decode(block: &Block, key: Option<Key>) -> Result<Self, Error> {
        Envelope::decode(block)?.open(key)
    }
}

impl Envelope {
    fn decode(block: &Block) -> Result<Self, Error> {
        match block.data().split_first() {
            Some((&VERSION, rest)) => postcard::from_bytes(rest).map_err(|_| GARBLED),
            Some((version, _)) if *version > VERSION => Err(Error::Newer),
            _ => Err(GARBLED),
        }
    }

    fn open(self, key: Option<Key>) -> Result<Manifest, Error> {
        match self {
            Self::Plain(manifest) => Ok(manifest),
            Self::Sealed(_, sealed) => {
                postcard::from_bytes(&key.ok_or(Error::Encrypted)?.open(&sealed)?)
                    .map_err(|_| GARBLED)
            }
        }
    }
}

const GARBLED: Error = Error::Malformed("a manifest cannot be decoded");
const MISPLACED: Error = Error::Malformed("a manifest is of the wrong kind");
const SIZES: Error = Error::Malformed("its sizes do not add up");

impl Edge {
    pub fn of(node: &TreeNode) -> Option<Self> {
        match node {
            TreeNode::File(file) => Self::of_part(&file.content),
            TreeNode::Folder(folder) => Some(Self { to: folder.page, is_manifest: true }),
            TreeNode::Symlink(_) => None,
        }
    }

    fn of_part(part: &Part) -> Option<Self> {
        match part.kind {
            PartKind::Zeros => None,
            PartKind::Chunk(to) => Some(Self { to, is_manifest: false }),
            PartKind::Index(_, to) => Some(Self { to, is_manifest: true }),
        }
    }
}

/// Lists the blocks directly beneath a manifest of any kind. If the manifest is encrypted and no
/// key is given, the edges have no names.
pub(crate) fn decode_edges(block: &Block, key: Option<Key>) -> Result<Vec<NamedEdge>, Error> {
    let edges = match Envelope::decode(block)? {
        Envelope::Sealed(edges, _) if key.is_none() => {
            edges.into_iter().map(|edge| (None, edge)).collect()
        }
        envelope => envelope.open(key)?.edges(),
    };
    ensure(edges.len() <= MAX_FAN_OUT, "a manifest is too wide")?;
    ensure(edges.iter().flat_map(|(name, _)| name).all(|name| is_valid_name(name)), BAD_NAME)?;
    Ok(edges)
}

/// The one block that a root leads to.
pub fn beneath_root(root: &Block) -> Option<Want> {
    let [(_, only)] = &decode_edges(root, None).ok()?[..] else { return None };
    Some(only.to.want())
}

pub(crate) fn decode_root(block: &Block, key: Option<Key>) -> Result<TreeNode, Error> {
    match Manifest::decode(block, key)? {
        Manifest::Root(node @ (TreeNode::File(_) | TreeNode::Folder(_))) => {
            check_node(&node).map(|()| node)
        }
        _ => Err(MISPLACED),
    }
}

/// Decodes and validates the list of parts that make up `whole`, which is an index.
pub(crate) fn decode_index(
    block: &Block,
    whole: &Part,
    key: Option<Key>,
) -> Result<Vec<Part>, Error> {
    let Manifest::Index(parts) = Manifest::decode(block, key)? else { return Err(MISPLACED) };
    ensure(parts.len() <= MAX_FAN_OUT, "a manifest is too wide")?;
    ensure(parts.iter().all(|part| part.height() < whole.height()), "a file's index is too deep")?;
    // Every part but the last has a minimum size, so that the work of reading a file is
    // proportional to the file's size.
    ensure(
        parts.iter().rev().skip(1).all(|part| part.size >= MIN_CHUNK as u64),
        "a chunk is too small",
    )?;
    parts.iter().try_for_each(check_part)?;
    let size = parts.iter().try_fold(0u64, |sum, part| sum.checked_add(part.size));
    if size == Some(whole.size) { Ok(parts) } else { Err(SIZES) }
}

pub(crate) fn decode_page(block: &Block, folder: &Folder, bounds: &Bounds) -> Result<Page, Error> {
    let Manifest::Page(page) = Manifest::decode(block, folder.page.key)? else {
        return Err(MISPLACED);
    };
    let (names, totals): (Vec<&[u8]>, Vec<_>) = match &page {
        Page::Entries(entries) if folder.height == 0 => {
            entries.iter().try_for_each(|entry| check_node(&entry.node))?;
            entries.iter().map(|entry| (&entry.name[..], entry.node.totals())).unzip()
        }
        Page::Runs(runs)
            if runs.iter().all(|(_, run)| run.height < folder.height && run.totals.entries > 0) =>
        {
            runs.iter().map(|(first, run)| (&first[..], run.totals)).unzip()
        }
        _ => return Err(MISPLACED),
    };
    ensure(names.len() <= MAX_FAN_OUT, "a manifest is too wide")?;
    ensure(names.iter().all(|name| is_valid_name(name)), BAD_NAME)?;
    let all = names.iter().copied().chain(bounds.end.as_deref());
    let is_ordered =
        all.is_sorted_by(|a, b| a < b) && names.first().is_none_or(|name| **name >= *bounds.first);
    ensure(is_ordered, "a name stands twice or out of order")?;
    if Totals::sum(totals) == Some(folder.totals) { Ok(page) } else { Err(SIZES) }
}

impl Bounds {
    /// Pairs each of `runs` with its own range of names within these bounds.
    pub fn divide(&self, runs: Vec<(Vec<u8>, Folder)>) -> Vec<(Folder, Self)> {
        let ends: Vec<_> = runs
            .iter()
            .skip(1)
            .map(|(first, _)| Some(first.clone()))
            .chain([self.end.clone()])
            .collect();
        runs.into_iter().zip(ends).map(|((first, run), end)| (run, Self { first, end })).collect()
    }
}

const BAD_NAME: &str = "a name is empty, too long, `.` or `..`, or holds a slash";

pub(crate) fn is_valid_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..")
        && name.len() <= MAX_NAME_LEN
        && !name.contains(&b'/')
        && !name.contains(&0)
}

fn check_node(node: &TreeNode) -> Result<(), Error> {
    match node {
        TreeNode::File(file) => check_part(&file.content),
        TreeNode::Folder(folder) => {
            ensure(folder.height <= MAX_HEIGHT, "a folder's index is too deep")
        }
        TreeNode::Symlink(target) => ensure(
            (1..=MAX_SYMLINK_LEN).contains(&target.len()) && !target.contains(&0),
            "a symlink has no valid target",
        ),
    }
}

pub(crate) fn check_part(part: &Part) -> Result<(), Error> {
    let is_sound = match part.kind {
        PartKind::Zeros => part.size <= MAX_CHUNK as u64,
        PartKind::Chunk(chunk) => {
            let overhead = chunk.key.map_or(0, |_| TAG_LEN as u64);
            part.size <= MAX_CHUNK as u64 && part.size + overhead == u64::from(chunk.len)
        }
        PartKind::Index(height, _) => {
            (1..=MAX_HEIGHT).contains(&height) && i64::try_from(part.size).is_ok()
        }
    };
    if is_sound { Ok(()) } else { Err(SIZES) }
}

fn ensure(holds: bool, otherwise: &'static str) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::Malformed(otherwise)) }
}
