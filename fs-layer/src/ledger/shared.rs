//! The series that all homes with one publisher key share.
//!
//! Each such series is a lease owner of its own, so a release in one series cannot harm another.
//! Within a series, a publication's leases have the generation of its serial number in the
//! catalogue, and a host keeps the highest generation that an item has been leased in. A release up
//! to some serial number, the *horizon*, therefore spares every item of a later publication, even if
//! the releasing home has never heard of that publication.

use std::collections::{BTreeMap, BTreeSet};

use chordfs_blockstore::{BlockHash, Identity, Lease, Released};

use super::{
    LeaseSet, Ledger, Terms,
    disk::{LedgerDisk, Serials, Series, State, Tail},
    release::Sorted,
};
use crate::{Error, Files};

/// What the name of a shared series starts with. The rest is the name that the series had while
/// one home owned it.
pub(crate) const SHARED_PREFIX: &str = "published ";
/// The generations between two serial numbers go to the repeats of a release. A host gives a lease
/// that arrives after a release the generation of that release, so only a later one can end it.
const GENERATIONS_PER_SERIAL: u32 = 8;

/// What the ledger has for one id of a shared series.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Listed {
    /// The highest serial number under which its items may be leased.
    pub serial: u32,
    /// Whether all of its blocks are listed.
    pub is_whole: bool,
    /// Whether a publish of this home has yet to file it.
    pub is_pending: bool,
    /// When its leases are next due to be ended, in Unix seconds. `None` while it is filed.
    pub release_due: Option<u64>,
}

pub(super) fn is_shared(series: &str) -> bool {
    series.starts_with(SHARED_PREFIX)
}

/// What the ledger of release 0.2 called `series`. The leases under that name belong to the home.
pub fn former_name(series: &str) -> &str {
    series.strip_prefix(SHARED_PREFIX).unwrap_or(series)
}

pub(super) fn generation_of(serial: u32) -> u32 {
    serial.saturating_mul(GENERATIONS_PER_SERIAL)
}

/// The hash is keyed, so that hosts cannot confirm a guess at a name. Account 0 is the catalogue's.
pub(super) fn account_of(key: &Identity, series: &str) -> u32 {
    let hash = blake3::keyed_hash(&key.secret(), series.as_bytes());
    u32::from_be_bytes(std::array::from_fn(|at| hash.as_bytes()[at])) | 1
}

impl Series {
    pub(super) fn note_leased(&mut self, number: u32, serial: u32) {
        let serials = self.tail.serials.entry(number).or_default();
        serials.leased = serials.leased.max(serial);
    }

    fn listed(&self, now: u64) -> BTreeMap<BlockHash, Listed> {
        let listed = |(number, (id, state)): (&u32, &(BlockHash, State))| {
            let listed = Listed {
                serial: self.serials(*number).leased,
                is_whole: matches!(state, State::Filed { is_whole: true, .. }),
                is_pending: matches!(state, State::Pending { .. }),
                release_due: state.release_due(now),
            };
            (*id, listed)
        };
        self.lease_sets.iter().map(listed).collect()
    }
}

impl Ledger {
    /// What is listed in `series`.
    pub(crate) async fn listed(&self, series: &str) -> Result<BTreeMap<BlockHash, Listed>, Error> {
        let name = series.to_owned();
        let found = self.run(move |disk| disk.series(&name)).await?;
        Ok(found.map(|series| series.listed(self.now())).unwrap_or_default())
    }

    /// What is listed in each series.
    pub(crate) async fn all_listed(
        &self,
    ) -> Result<BTreeMap<String, BTreeMap<BlockHash, Listed>>, Error> {
        let all = self.run(LedgerDisk::all_series).await?;
        Ok(all.iter().map(|series| (series.name.clone(), series.listed(self.now()))).collect())
    }

    /// Starts listing content that is in the ring already. Also returns the highest serial number
    /// for which its items are all listed, which is 0 if even blocks are missing.
    ///
    /// Content that `is_live` is filed even if an unfinished publish of this home has it pending, because
    /// it must be renewed whatever becomes of that publish.
    pub(crate) async fn begin_listing(
        &self,
        series: &str,
        id: BlockHash,
        terms: Terms,
        is_live: bool,
    ) -> Result<(LeaseSet, u32), Error> {
        let begin = move |series: &mut Series| {
            let (number, state) = series.get_or_add(id);
            let is_whole = matches!(state, State::Filed { is_whole: true, .. });
            // It is filed at once, so that its blocks are renewed even if a later step fails.
            if matches!(state, State::Ended { .. })
                || (is_live && matches!(state, State::Pending { .. }))
            {
                state.file(terms.lease, false);
            }
            series.note_leased(number, terms.serial);
            (number, if is_whole { series.serials(number).listed } else { 0 })
        };
        let (number, listed) = self.edit(series, begin).await?;
        Ok((self.handle(series, (number, id), terms.serial), listed))
    }

    /// Ends the lease sets that a publish of this home began long ago and never filed. Returns the id
    /// and the serial number of each.
    pub(crate) async fn give_up_pending(
        &self,
        series: &str,
    ) -> Result<Vec<(BlockHash, u32)>, Error> {
        let now = self.now();
        let give_up = move |series: &mut Series| {
            let is_late = |listed: &Listed| listed.is_pending && listed.release_due <= Some(now);
            let late = series.listed(now).into_iter().filter(|(_, listed)| is_late(listed));
            let late: Vec<_> = late.map(|(id, listed)| (id, listed.serial)).collect();
            late.iter().for_each(|(id, _)| *series.get_or_add(*id).1 = State::ENDED);
            late
        };
        self.edit(series, give_up).await
    }

    /// Ends the leases of every lease set up to `horizon` that is not `spared`, if that is due. The
    /// ledger must list all that is spared up to the horizon.
    pub(crate) async fn release_up_to(
        &self,
        files: &Files,
        series: &str,
        horizon: u32,
        spared: BTreeSet<BlockHash>,
    ) -> Result<Released, Error> {
        let now = self.now();
        let sort = move |series: &mut Series| {
            let mut sorted =
                Sorted { name: series.name.clone(), due: [].into(), needed: [].into() };
            for (number, (id, state)) in &mut series.lease_sets {
                let serial = series.tail.serials.get(number).map_or(0, |serials| serials.leased);
                if serial > horizon || spared.contains(id) {
                    sorted.needed.insert(*number, ());
                    continue;
                }
                if !matches!(state, State::Ended { .. }) {
                    *state = State::ENDED;
                }
                if state.release_due(now) <= Some(now) {
                    sorted.due.insert(*number, *state);
                }
            }
            sorted
        };
        let sorted = self.edit(series, sort).await?;
        let repeats = sorted.due.values().map(|state| u32::from(state.releases())).max();
        let step = (repeats.unwrap_or(0) + 1).min(GENERATIONS_PER_SERIAL - 1);
        let mut all = Vec::new();
        if !sorted.due.is_empty() {
            // The former name of this series lists the same items until its leases are handed over.
            let others = self.run(LedgerDisk::all_series).await?.into_iter();
            let others =
                others.filter(|other| ![series, former_name(series)].contains(&&*other.name));
            all.extend(others.map(|other| Sorted::bystander(other, now)));
        }
        all.push(sorted);
        self.release_sorted(files, all.into(), generation_of(horizon).saturating_add(step)).await
    }

    /// Starts the shared `series` with what the home has listed for the `wanted` lease sets while it
    /// owned the series alone. This saves reading the content from the ring.
    pub(crate) async fn inherit(
        &self,
        series: &str,
        wanted: BTreeMap<BlockHash, Terms>,
    ) -> Result<(), Error> {
        let name = series.to_owned();
        let inherit = move |disk: &LedgerDisk| {
            let former = former_name(&name);
            let Some(mut copy) = disk.series(former)? else { return Ok(()) };
            (copy.name, copy.tail) = (name.clone(), Tail::default());
            copy.lease_sets.retain(|number, (id, state)| {
                let serial = wanted.get(id).map(|terms| terms.serial);
                let serial =
                    serial.filter(|_| matches!(state, State::Filed { is_whole: true, .. }));
                let serials = serial.map(|serial| Serials { leased: serial, listed: serial });
                serials.map(|serials| copy.tail.serials.insert(*number, serials)).is_some()
            });
            disk.copy(former, &copy)
        };
        self.run(inherit).await
    }

    /// Forgets all that is listed in `series`, without ending any lease.
    pub(crate) async fn forget(&self, series: &str) -> Result<(), Error> {
        let name = series.to_owned();
        self.run(move |disk| disk.remove(&name)).await
    }
}

impl LeaseSet {
    /// Files the lease set of a publish as whole. Returns false, and files nothing, if the publish
    /// has taken so long that another process has [given it up](Ledger::give_up_pending).
    pub(crate) async fn file_unless_given_up(&self, lease: Lease) -> Result<bool, Error> {
        let file = move |state: &mut State| {
            let is_given_up = matches!(state, State::Ended { .. });
            if !is_given_up {
                state.file(lease, true);
            }
            !is_given_up
        };
        self.edit(file).await
    }

    /// Notes that every item is listed, also the records of the entry with this serial number.
    pub(crate) async fn note_listed(&self) -> Result<(), Error> {
        let (number, id, serial) = (self.number, self.id, self.serial);
        let note = move |series: &mut Series| {
            if let Some(State::Filed { is_whole, .. }) = series.get_mut(number, id) {
                *is_whole = true;
                let serials = series.tail.serials.entry(number).or_default();
                serials.listed = serials.listed.max(serial);
            }
        };
        self.ledger.edit(&self.series, note).await
    }
}
