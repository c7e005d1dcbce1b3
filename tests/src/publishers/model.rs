//! What has been published, and which of it must still be whole.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    num::NonZeroU32,
    path::PathBuf,
};

use anyhow::Result;
use chordfs_blockstore::BlockHash;
use chordfs_fs_layer::{EntryState, PackOptions, Publication, Source, View};
use tempfile::TempDir;

/// Each folder has some of this many common files, and one file of its own.
const COMMON_FILES: usize = 6;
/// Long enough for a file to be a block of its own, and short enough for it to be only one.
const FILE_LEN: usize = 5000;

/// A folder to publish.
#[derive(Clone)]
pub struct Content {
    pub folder: PathBuf,
    pub id: BlockHash,
    files: Vec<BlockHash>,
}

struct Version {
    label: &'static str,
    number: u64,
    content: Content,
    /// Whether its name has led to it, and nothing has since allowed it to go.
    is_kept: bool,
    /// Whether a home may still take it for live, and so count it among the versions that are kept.
    may_be_live: bool,
    /// Whether its publish has reported success, and was not killed.
    is_acknowledged: bool,
}

pub struct Model {
    rng: fastrand::Rng,
    scratch: TempDir,
    common: Vec<Vec<u8>>,
    contents: Vec<Content>,
    versions: Vec<Version>,
    /// For each name, the fewest versions that any home may take it to keep.
    keeps: BTreeMap<&'static str, NonZeroU32>,
    fewest_ever: BTreeMap<&'static str, NonZeroU32>,
    /// How many of `contents` existed when the ring last had a fault.
    contents_at_fault: usize,
}

impl Content {
    pub fn blocks(&self) -> impl Iterator<Item = BlockHash> {
        self.files.iter().copied().chain([self.id])
    }

    /// The highest version number that `view` has given it.
    pub fn last_number_in(&self, label: &str, view: &View) -> Option<u64> {
        let claimed = view
            .entries()
            .filter(|entry| entry.state != EntryState::Abandoned)
            .map(|entry| &entry.publication);
        let own = claimed.filter(|own| {
            own.id == self.id && own.name().is_some_and(|name| name.label.as_str() == label)
        });
        own.filter_map(|own| own.version).max()
    }
}

impl Model {
    pub fn new(mut rng: fastrand::Rng) -> Result<Self> {
        let common = (0..COMMON_FILES).map(|_| random_file(&mut rng)).collect();
        let scratch = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir())?;
        let (contents, versions, keeps, fewest_ever) = Default::default();
        Ok(Self {
            rng,
            scratch,
            common,
            contents,
            versions,
            keeps,
            fewest_ever,
            contents_at_fault: 0,
        })
    }

    /// A new folder, or now and then one that has been published before.
    pub fn next_content(&mut self) -> Result<Content> {
        if let (0, Some(earlier)) = (self.rng.u8(..6), self.rng.choice(&self.contents)) {
            return Ok(earlier.clone());
        }
        let folder = self.scratch.path().join(self.contents.len().to_string());
        fs::create_dir(&folder)?;
        let own = random_file(&mut self.rng);
        let mut files = Vec::new();
        for bytes in self.common.iter().filter(|_| self.rng.bool()).chain([&own]) {
            fs::write(folder.join(files.len().to_string()), bytes)?;
            files.push(BlockHash::of(bytes));
        }
        let id =
            chordfs_fs_layer::hash(Source::Path(folder.clone()), &PackOptions::default())?.root.id;
        Ok(self.contents.push_mut(Content { folder, id, files }).clone())
    }

    /// Notes that a publish is trying to set `keep`.
    pub fn note_keep(&mut self, label: &'static str, keep: Option<Option<NonZeroU32>>) {
        if let Some(keep) = keep.flatten() {
            for keeps in [&mut self.keeps, &mut self.fewest_ever] {
                keeps.entry(label).and_modify(|fewest| *fewest = keep.min(*fewest)).or_insert(keep);
            }
        }
    }

    /// Notes that every home will see `keep` from now on.
    pub fn settle_keep(&mut self, label: &'static str, keep: Option<NonZeroU32>) {
        match keep {
            Some(keep) => self.keeps.insert(label, keep),
            None => self.keeps.remove(label),
        };
    }

    /// Notes a publish that has ended somehow, and that has `signed` that version number for certain.
    pub fn note_attempt(
        &mut self,
        label: &'static str,
        content: &Content,
        view: &View,
        signed: Option<u64>,
    ) {
        let Some(number) = signed.or_else(|| content.last_number_in(label, view)) else { return };
        self.versions.push(Version {
            label,
            number,
            content: content.clone(),
            is_kept: signed.is_some(),
            may_be_live: true,
            is_acknowledged: true,
        });
        let Some(keep) = self.keeps.get(label) else { return };
        let of_name =
            self.versions.iter().filter(|version| version.label == label && version.may_be_live);
        let numbers: BTreeSet<_> = of_name.map(|version| version.number).collect();
        let oldest_kept = numbers.into_iter().nth_back(keep.get() as usize - 1).unwrap_or(0);
        let displaced = self
            .versions
            .iter_mut()
            .filter(|version| version.label == label && version.number < oldest_kept);
        displaced.for_each(|version| version.is_kept = false);
    }

    /// Notes that the last attempt was killed.
    pub fn note_killed(&mut self, content: &Content) {
        let last = self.versions.last_mut().filter(|version| version.content.id == content.id);
        last.into_iter().for_each(|version| version.is_acknowledged = false);
    }

    /// With `is_known_to_all`, no later publish can miss the withdrawal.
    pub fn note_withdrawn(&mut self, label: &str, own: &Publication, is_known_to_all: bool) {
        for version in &mut self.versions {
            if (version.label, Some(version.number), version.content.id)
                == (label, own.version, own.id)
            {
                (version.is_kept, version.may_be_live) = (false, !is_known_to_all);
            }
        }
    }

    /// Notes that a partition may hide any withdrawal, and any change of `keep`, from some home.
    pub fn doubt_all(&mut self) {
        self.versions.iter_mut().for_each(|version| version.may_be_live = true);
        self.keeps.clone_from(&self.fewest_ever);
    }

    pub fn note_fault(&mut self) {
        self.contents_at_fault = self.contents.len();
    }

    pub fn keep_only_last(&mut self) {
        self.versions.iter_mut().rev().skip(1).for_each(|version| version.is_kept = false);
    }

    pub fn kept(&self) -> impl Iterator<Item = (String, &Content)> {
        let kept = self.versions.iter().filter(|version| version.is_kept);
        kept.map(|version| (format!("{}@{}", version.label, version.number), &version.content))
    }

    /// The kept versions that share their number with another. A killed publish is left out, because nobody
    /// can tell that it has signed its version once the other's record has won.
    pub fn conflicts(&self) -> Vec<(&'static str, u64, BlockHash)> {
        let kept =
            self.versions.iter().filter(|version| version.is_kept && version.is_acknowledged);
        let kept: Vec<_> =
            kept.map(|version| (version.label, version.number, version.content.id)).collect();
        let has_rival = |one: &&(_, _, _)| {
            kept.iter().any(|other| (other.0, other.1) == (one.0, one.1) && other.2 != one.2)
        };
        kept.iter().filter(has_rival).copied().collect()
    }

    /// The blocks that must be gone, each with a content that has it, and the number of contents that
    /// are excused. Without a node, nobody may be left to repeat a release that a host has missed.
    pub fn unwanted(&self, has_node: bool) -> (BTreeMap<BlockHash, BlockHash>, u32) {
        let (excused, others) =
            self.contents.split_at(if has_node { 0 } else { self.contents_at_fault });
        let allowed = self.kept().map(|(_, content)| content).chain(excused);
        let allowed: BTreeSet<_> = allowed.flat_map(Content::blocks).collect();
        let blocks =
            others.iter().flat_map(|content| content.blocks().map(|block| (block, content.id)));
        (blocks.filter(|(block, _)| !allowed.contains(block)).collect(), excused.len() as u32)
    }
}

fn random_file(rng: &mut fastrand::Rng) -> Vec<u8> {
    let mut bytes = vec![0; FILE_LEN];
    rng.fill(&mut bytes);
    bytes
}
