//! What a set of entries says: which publications are live, what a name's settings are, and which
//! leases may end. Nothing here does I/O.

use std::collections::{BTreeMap, BTreeSet};

use chordfs_blockstore::{BlockHash, Lease};

use super::{
    CatalogueEntry, EntryState, Retention,
    publication::{Checksums, Publication},
};
use crate::{Terms, Wanted};

/// The catalogue as one home knows it.
#[derive(Clone, Debug, Default)]
pub struct View(pub(super) BTreeMap<String, Series>);

/// The known entries of one series, in order of serial number.
#[derive(Clone, Debug, Default)]
pub(crate) struct Series {
    pub name: String,
    pub entries: Vec<CatalogueEntry>,
}

/// What the next version of a name inherits from the last.
#[derive(Clone, Copy, Debug)]
pub struct NameSettings {
    /// Which versions are kept.
    pub keep: Retention,
    /// How long each renewal lasts.
    pub lease: Lease,
    /// Whether it gets parity. `None` leaves that to the home that publishes.
    pub parity: Option<bool>,
    /// Whether it is encrypted.
    pub is_encrypted: bool,
    /// Whether its times are kept. `None` leaves that to the home that publishes.
    pub times: Option<bool>,
    /// Whether members are shown it.
    pub is_listed: bool,
    /// The number of the newest version, and the size of its files.
    pub newest: (u64, u64),
}

impl View {
    pub(super) fn of(mut entries: Vec<CatalogueEntry>) -> Self {
        entries.sort_by_key(CatalogueEntry::id);
        let mut view = Self::default();
        for entry in entries {
            let new = |name: &String| Series { name: name.clone(), entries: Vec::new() };
            view.0.entry(entry.series()).or_insert_with_key(new).entries.push(entry);
        }
        view
    }

    /// Every entry, whatever its state.
    pub fn entries(&self) -> impl Iterator<Item = &CatalogueEntry> {
        self.0.values().flat_map(|series| &series.entries)
    }

    /// What is published. Content that was published again without a name is there once, with the
    /// parity and the keywords of its earlier publishes.
    pub fn publications(&self) -> Vec<Publication> {
        let live = self.0.values().flat_map(Series::live);
        let mut live: Vec<_> = live.map(|entry| &entry.publication).collect();
        live.sort_by_key(|own| own.leased_at);
        let mut distinct = BTreeMap::<_, Publication>::new();
        for own in live {
            let key = (own.name().map(ToString::to_string), own.version, own.id);
            let mut own = own.clone();
            if let Some(earlier) = distinct.remove(&key) {
                own.has_parity |= earlier.has_parity;
                own.times = own.times.or(earlier.times);
                if own.keywords.is_empty() {
                    own.keywords = earlier.keywords;
                }
            }
            distinct.insert(key, own);
        }
        distinct.into_values().collect()
    }

    /// The versions that share their number with another, because they were published on different
    /// sides of a partition.
    pub fn conflicts(&self) -> Vec<&Publication> {
        self.0.values().flat_map(Series::conflicts).map(|entry| &entry.publication).collect()
    }

    /// Whether other content has had the version number of `publication`, so that the number may not
    /// lead to it.
    pub fn shares_number(&self, publication: &Publication) -> bool {
        let is_rival = |other: &CatalogueEntry| {
            let Publication { version, id, .. } = other.publication;
            other.was_published() && version == publication.version && id != publication.id
        };
        let series = publication.version.and_then(|_| self.0.get(&publication.series()));
        series.is_some_and(|series| series.entries.iter().any(is_rival))
    }

    /// Whether `publication` has an entry, even one that is withdrawn.
    pub fn knows(&self, publication: &Publication) -> bool {
        self.0
            .get(&publication.series())
            .is_some_and(|series| series.entry_of(publication).is_some())
    }

    /// The lease sets that are to be renewed.
    pub fn wanted(&self) -> Wanted {
        let wanted = self.0.iter().map(|(name, series)| (name.clone(), series.wanted()));
        wanted.filter(|(_, lease_sets)| !lease_sets.is_empty()).collect()
    }
}

impl Series {
    /// Picks the series `name` out of the `entries` of its shard.
    pub fn among(name: &str, mut entries: Vec<CatalogueEntry>) -> Self {
        entries.retain(|entry| entry.series() == name);
        entries.sort_by_key(CatalogueEntry::id);
        Self { name: name.into(), entries }
    }

    pub fn live(&self) -> impl DoubleEndedIterator<Item = &CatalogueEntry> {
        self.in_state(EntryState::Live)
    }

    pub fn in_state(&self, state: EntryState) -> impl DoubleEndedIterator<Item = &CatalogueEntry> {
        self.entries.iter().filter(move |entry| entry.state == state)
    }

    pub fn entry_of(&self, publication: &Publication) -> Option<&CatalogueEntry> {
        let is_it = |entry: &&CatalogueEntry| {
            entry.was_published() && entry.publication.is_from_same_publish(publication)
        };
        self.entries.iter().filter(is_it).max_by_key(|entry| entry.state)
    }

    pub fn last_serial(&self) -> u32 {
        self.entries.last().map_or(0, |entry| entry.serial)
    }

    /// The version numbers that are taken.
    pub fn versions(&self) -> impl Iterator<Item = u64> {
        let taken = self.entries.iter().filter(|entry| entry.state != EntryState::Abandoned);
        taken.filter_map(|entry| entry.publication.version)
    }

    pub fn is_complete(&self) -> bool {
        self.complete_up_to() == self.last_serial()
    }

    /// The highest serial number up to which every number has an entry.
    fn complete_up_to(&self) -> u32 {
        let serials = self.entries.iter().map(|entry| entry.serial);
        serials.fold(0, |last, serial| if serial == last + 1 { serial } else { last })
    }

    /// The serial number up to which a release may end leases. It is that of the last withdrawn
    /// entry, because a block that the entry shared with an earlier one has the later generation.
    /// It stays below any gap, because a missing entry may need any block.
    pub fn horizon(&self, now: u64) -> u32 {
        let withdrawn = self.entries.iter().filter(|entry| !entry.is_spared(now));
        let complete = self.complete_up_to();
        withdrawn.map(|entry| entry.serial).filter(|serial| *serial <= complete).max().unwrap_or(0)
    }

    /// The contents whose blocks a release must leave alone.
    pub fn spared(&self, now: u64) -> BTreeSet<BlockHash> {
        let spared = self.entries.iter().filter(|entry| entry.is_spared(now));
        spared.map(|entry| entry.publication.id).collect()
    }

    pub fn wanted(&self) -> BTreeMap<BlockHash, Terms> {
        let mut wanted = BTreeMap::<_, Terms>::new();
        for CatalogueEntry { serial, publication, .. } in self.live() {
            let terms = wanted.entry(publication.id).or_default();
            *terms = terms.max(Terms { lease: publication.lease, serial: *serial });
        }
        wanted
    }

    /// The live version with the highest number.
    pub fn newest(&self) -> Option<&Publication> {
        self.live().map(|entry| &entry.publication).max_by_key(|own| own.version)
    }

    /// The settings of the newest version, even if that version is withdrawn. A name that has no
    /// version left has no settings.
    pub fn settings(&self) -> Option<NameSettings> {
        self.live().next()?;
        let published = self.entries.iter().filter(|entry| entry.was_published());
        let known =
            published.map(|entry| &entry.publication).filter(|own| !own.has_default_settings);
        let newest = known.max_by_key(|own| own.version)?;
        Some(NameSettings {
            keep: newest.keep,
            lease: newest.lease,
            parity: (newest.has_parity || newest.declines_parity).then_some(newest.has_parity),
            is_encrypted: newest.link.key.is_some(),
            times: newest.keeps_times,
            is_listed: newest.is_listed,
            newest: (newest.version.unwrap_or_default(), newest.bytes),
        })
    }

    pub fn conflicts(&self) -> Vec<&CatalogueEntry> {
        let mut contents = BTreeMap::<_, BTreeSet<_>>::new();
        for Publication { version, id, .. } in self.live().map(|entry| &entry.publication) {
            contents.entry(*version).or_default().insert(*id);
        }
        let has_rival = |version: Option<u64>| version.is_some() && contents[&version].len() > 1;
        self.live().filter(|entry| has_rival(entry.publication.version)).collect()
    }

    /// The entries that the name's `keep` setting does not retain at the Unix time `now`, and those that a
    /// later publish of the same unnamed content has replaced. Versions in conflict stay until their
    /// publisher has chosen one.
    pub fn no_longer_kept(&self, now: u64) -> Vec<CatalogueEntry> {
        let is_named = self.newest().is_some_and(|own| own.version.is_some());
        let Some(NameSettings { keep, .. }) = self.settings().filter(|_| is_named) else {
            return self.replaced();
        };
        let mut versions: Vec<_> = self.live().map(|entry| &entry.publication).collect();
        versions.sort_by_key(|own| std::cmp::Reverse(own.version));
        versions.dedup_by_key(|own| own.version);
        let (kept, conflicts) = (keep.kept(&versions, now), self.conflicts());
        let contents =
            BTreeSet::from_iter(versions.iter().filter(|own| !own.is_empty()).map(|own| own.id));
        let is_full =
            matches!(keep, Retention::Newest(count) if contents.len() >= count.get() as usize);
        let is_let_go = |entry: &&CatalogueEntry| {
            let version = entry.publication.version.unwrap_or_default();
            match entry.state {
                EntryState::Live => !kept.contains(&version) && !conflicts.contains(entry),
                // A claim may yet turn out to be a version, so it goes only where a version would.
                EntryState::Claimed => is_full && kept.first() > Some(&version),
                _ => false,
            }
        };
        self.entries.iter().filter(is_let_go).cloned().collect()
    }

    /// The unnamed entries that have nothing which a later entry with the same content lacks.
    fn replaced(&self) -> Vec<CatalogueEntry> {
        let mut later = BTreeMap::new();
        let is_replaced = |entry: &&CatalogueEntry| {
            let own = &entry.publication;
            let Some(later) = later.insert(own.id, own.clone()) else { return false };
            own.version.is_none()
                && (later.has_parity || !own.has_parity)
                && (own.times.is_none() || own.times == later.times)
                && (own.keywords.is_empty() || own.keywords == later.keywords)
                && (own.checksums == Checksums::None || own.checksums == later.checksums)
        };
        self.live().rev().filter(is_replaced).cloned().collect()
    }
}
