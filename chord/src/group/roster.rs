//! Who belongs to a ring, as a set of signed statements that merges in any order.

use std::{
    collections::{BTreeMap, BTreeSet, btree_map},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use super::{
    MemberId,
    authority::Authority,
    credential::{Standing, digest},
    lineage::Lineages,
    statement::{Content, Id, MAX_LABEL_LEN, Profile, Statement},
};
use crate::{Membership, PeerId};

/// The members and admins of a ring, as far as one home knows them.
#[derive(Clone, Debug, Default)]
pub struct Roster {
    /// The first admin of a ring that has no founder on record.
    trusted: Option<MemberId>,
    founder: Option<MemberId>,
    /// The statements that are still in effect.
    pub(super) statements: BTreeMap<Id, Arc<Statement>>,
    pub(super) authority: Authority,
    pub(super) lineages: Lineages,
    members: BTreeMap<MemberId, Enrolled>,
    /// Each member's latest word on its hosts at the rendezvous, with its sequence number.
    pub(super) rendezvous: BTreeMap<MemberId, (u64, BTreeSet<PeerId>)>,
}

/// One member in a [`Roster`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Enrolled {
    /// Its id.
    pub id: MemberId,
    /// The name that the member chose for itself. It can be any text, and need not be unique.
    pub label: Option<String>,
    /// Its nodes, running or not.
    pub hosts: Vec<PeerId>,
    /// Whether it may expel.
    pub is_admin: bool,
    /// The member who invited this one, if this member joined after the latest epoch began.
    pub invited_by: Option<MemberId>,
    /// The other keys that it has proved to hold, and under which it takes leases. Several members
    /// may hold the same key.
    pub lease_keys: BTreeSet<MemberId>,
}

/// A roster as a home stores it. Reading it back checks no signatures.
#[derive(Debug, Serialize, Deserialize)]
#[doc(hidden)]
pub struct SavedRoster {
    ring: [u8; 32],
    trusted: Option<MemberId>,
    statements: Vec<Arc<Statement>>,
}

impl Roster {
    /// With this many members, nobody else may join.
    pub(super) const MAX_MEMBERS: usize = 512;

    /// The most members that a roster lists. The margin above `MAX_MEMBERS` lets hosts still agree
    /// on who belongs when several of them give away the last place at the same time.
    pub(super) const CAPACITY: usize = Self::MAX_MEMBERS + 64;
    /// The most lease keys that are listed for one member.
    const MAX_LEASE_KEYS: usize = 16;
    /// The most bytes in a label.
    pub const MAX_LABEL_LEN: usize = MAX_LABEL_LEN;

    /// Restores the roster in `saved`. Returns an empty roster if `saved` belongs to another ring.
    pub fn load(ring: &Membership, saved: SavedRoster) -> Self {
        match saved.ring == ring.id() {
            true => Self::default().merged(ring, saved.trusted, saved.statements),
            false => Self::default(),
        }
    }

    /// The roster in the form that [`load`](Self::load) takes.
    pub fn save(&self, ring: &Membership) -> SavedRoster {
        let statements = self.statements.values().cloned().collect();
        SavedRoster { ring: ring.id(), trusted: self.trusted, statements }
    }

    /// The members, in order of id.
    pub fn members(&self) -> impl Iterator<Item = &Enrolled> {
        self.members.values()
    }

    /// The member `id`.
    pub fn get(&self, id: MemberId) -> Option<&Enrolled> {
        self.members.get(&id)
    }

    /// The member who runs the node `host`.
    pub fn owner_of(&self, host: PeerId) -> Option<&Enrolled> {
        self.members().find(|member| member.hosts.contains(&host))
    }

    /// The members' hosts that keep their addresses at a rendezvous, where they can be looked up.
    #[doc(hidden)]
    pub fn hosts_at_rendezvous(&self) -> Vec<PeerId> {
        let of_member = |(member, (_, hosts)): (_, &(_, BTreeSet<PeerId>))| {
            Vec::from_iter(hosts.iter().copied().filter(|host| {
                self.members.get(member).is_some_and(|own| own.hosts.contains(host))
            }))
        };
        self.rendezvous.iter().flat_map(of_member).collect()
    }

    /// The member who created the ring's secret. A ring founded by release 0.1 does not record its
    /// founder.
    pub fn founder(&self) -> Option<MemberId> {
        self.founder
    }

    /// The admin from whom all others have their rights.
    pub fn first_admin(&self) -> Option<MemberId> {
        self.founder.or(self.trusted)
    }

    /// Whether an admin has expelled or reset, so that the ring's secret alone admits nobody.
    pub fn has_epoch(&self) -> bool {
        self.authority.remaining.is_some()
    }

    /// Whether hosts let `member` in.
    pub fn admits(&self, member: MemberId) -> bool {
        self.members.contains_key(&member) || !(self.has_epoch() || self.has_expelled(member))
    }

    /// Whether `member` is listed already, or may still join.
    #[doc(hidden)]
    pub fn has_room_for(&self, member: MemberId) -> bool {
        self.members.len() < Self::MAX_MEMBERS || self.members.contains_key(&member)
    }

    /// Whether an admin has expelled `member`, or a recovery key has replaced it by another key.
    pub fn has_expelled(&self, member: MemberId) -> bool {
        self.authority.expelled.contains(&member)
    }

    /// Whether `host` is the node of an expelled member.
    pub fn has_expelled_host(&self, host: PeerId) -> bool {
        self.authority.expelled_hosts.contains(&host) && self.owner_of(host).is_none()
    }

    /// Whether `member` is a key that its member's recovery key has replaced.
    pub fn has_replaced(&self, member: MemberId) -> bool {
        self.lineages.current(member) != member
    }

    /// The recovery key that this roster has pinned for `member`.
    pub fn recovery_key_of(&self, member: MemberId) -> Option<PeerId> {
        self.lineages.get(member).map(|lineage| lineage.recovery_key)
    }

    /// The first key that `member` had, and how often it has moved to a new key since.
    pub fn origin_of(&self, member: MemberId) -> (MemberId, u8) {
        (self.lineages.origin(member), self.lineages.get(member).map_or(0, |own| own.moves()))
    }

    /// The lease keys of the `expelled` members that no other member holds.
    pub fn lease_keys_only_of(&self, expelled: &BTreeSet<MemberId>) -> BTreeSet<MemberId> {
        let keys = |are_expelled: bool| {
            let members =
                self.members().filter(|member| expelled.contains(&member.id) == are_expelled);
            members.flat_map(|member| member.lease_keys.iter().copied()).collect::<BTreeSet<_>>()
        };
        // A member must not get another member expelled by claiming that member's own key.
        let only = &keys(true) - &keys(false);
        only.into_iter()
            .filter(|key| !self.members.contains_key(&self.lineages.current(*key)))
            .collect()
    }

    /// Whether release 0.2 can read the [saved](Self::save) roster.
    #[doc(hidden)]
    pub fn has_only_first_kinds(&self) -> bool {
        self.statements.values().all(|said| said.is_of_first_kinds())
    }

    /// The expelled members, and their lease keys, whose leases an admin has ended.
    pub fn released(&self) -> &BTreeSet<MemberId> {
        &self.authority.released
    }

    pub(crate) fn admits_standing(&self, standing: Standing) -> bool {
        match standing {
            Standing::Secret => !self.has_epoch(),
            Standing::Member(member) => self.admits(member),
        }
    }

    pub(super) fn trusted(&self) -> Option<MemberId> {
        self.trusted
    }

    /// An id that changes with every epoch. Vouchers and admissions include it, so the next epoch
    /// voids them.
    pub(super) fn era(&self) -> Id {
        digest("chordfs era v1", &self.authority.latest_epochs)
    }

    pub(super) fn profile_of(&self, member: MemberId) -> Option<&Profile> {
        self.statements
            .values()
            .filter(|said| said.author == member)
            .find_map(|said| said.profile())
    }

    /// Returns this roster merged with the `new` statements, which must have been verified. If
    /// `trusted` is given, it replaces the trusted first admin.
    pub(super) fn merged(
        &self,
        ring: &Membership,
        trusted: Option<MemberId>,
        new: impl IntoIterator<Item = Arc<Statement>>,
    ) -> Self {
        let new: BTreeMap<_, _> =
            new.into_iter().map(|statement| (statement.id(), statement)).collect();
        let lineages = Lineages::of(&self.statements, &new);
        let mut all = self.statements.clone();
        all.extend(new);
        let founder = all.values().map(|said| said.author).find(|id| ring.is_founded_by(*id));
        let mut next =
            Self { trusted: trusted.or(self.trusted), founder, lineages, ..Self::default() };
        if let Some(first) = next.first_admin() {
            next.authority =
                Authority::of(first, all.iter().map(|(id, said)| (*id, &**said)), &next.lineages);
        }
        let mut kept = next.authority.decrees.clone();
        let listed = next.authority.remaining.iter().flatten();
        for member in Vec::from_iter(next.authority.ranks.keys().chain(listed).copied()) {
            next.enrol(member, None);
        }
        // Existing members get their places in the new roster before newcomers do, so that a flood
        // of new keys cannot push them out of a full roster.
        if next.has_epoch() {
            kept.extend(next.apply_admissions(&all, |member| self.members.contains_key(&member)));
            kept.extend(next.apply_admissions(&all, |_| true));
        } else {
            let authors =
                all.values().filter(|said| said.profile().is_some()).map(|said| said.author);
            for member in self.members.keys().copied().chain(authors) {
                next.enrol(member, None);
            }
        }
        kept.extend(next.apply_profiles(&all));
        kept.extend(next.apply_rendezvous(&all));
        kept.extend(next.apply_lease_keys(self.statements.iter().chain(&all)));
        kept.extend(next.apply_lineages(&all));
        all.retain(|id, _| kept.contains(id));
        Self { statements: all, ..next }
    }

    /// Adds the member `id`, unless it is listed already, is expelled or does not fit. Returns
    /// whether it was added.
    fn enrol(&mut self, id: MemberId, invited_by: Option<MemberId>) -> bool {
        let id = self.lineages.current(id);
        let may_enter = self.members.len() < Self::CAPACITY && !self.has_expelled(id);
        let is_admin = self.authority.ranks.contains_key(&id);
        match self.members.entry(id) {
            btree_map::Entry::Vacant(vacant) if may_enter => {
                vacant.insert(Enrolled {
                    id,
                    label: None,
                    hosts: Vec::new(),
                    is_admin,
                    invited_by,
                    lease_keys: BTreeSet::new(),
                });
                true
            }
            _ => false,
        }
    }

    /// Applies the admissions of the members that `chosen` selects, and returns the ids of the
    /// admissions that took effect. It loops until nothing changes, because one newcomer's host may
    /// have admitted the next newcomer.
    fn apply_admissions(
        &mut self,
        all: &BTreeMap<Id, Arc<Statement>>,
        chosen: impl Fn(MemberId) -> bool,
    ) -> Vec<Id> {
        let (present_era, mut counted) = (self.era(), Vec::new());
        loop {
            let before = counted.len();
            for (id, statement) in all {
                if let Content::Admission { member, inviter, era } = statement.content
                    && era == present_era
                    && chosen(member)
                    && self.lineages.is_valid(id, statement.author)
                    && self.admits(self.lineages.current(statement.author))
                    && self.enrol(member, Some(inviter))
                {
                    counted.push(*id);
                }
            }
            if counted.len() == before {
                return counted;
            }
        }
    }

    /// Lists the members' lease keys, and returns the ids of the statements that prove them.
    fn apply_lease_keys<'a>(
        &mut self,
        all: impl Iterator<Item = (&'a Id, &'a Arc<Statement>)>,
    ) -> Vec<Id> {
        let apply = |(id, said): (&Id, &Arc<Statement>)| {
            let Content::LeaseKey { key, .. } = said.content else { return None };
            let member = self.members.get_mut(&self.lineages.current(said.author))?;
            let is_listed = self.lineages.is_valid(id, said.author)
                && member.lease_keys.len() < Self::MAX_LEASE_KEYS;
            (is_listed && member.lease_keys.insert(key)).then_some(*id)
        };
        all.filter_map(apply).collect()
    }

    /// Puts out the keys that have been replaced, and their hosts. Returns the ids of the statements
    /// that this rests on.
    fn apply_lineages(&mut self, all: &BTreeMap<Id, Arc<Statement>>) -> BTreeSet<Id> {
        let is_known =
            |key| self.members.contains_key(&key) || self.authority.expelled.contains(&key);
        let mut kept = self.lineages.retain(is_known);
        self.authority.expelled.extend(self.lineages.retired());
        for (id, said) in all {
            if self.has_replaced(said.author) && self.lineages.is_valid(id, said.author) {
                let hosts = said.profile().into_iter().flat_map(|profile| &profile.hosts);
                self.authority.expelled_hosts.extend(hosts.map(|(peer, _)| *peer));
                kept.extend(said.profile().map(|_| *id));
            }
        }
        kept
    }

    fn apply_rendezvous(&mut self, all: &BTreeMap<Id, Arc<Statement>>) -> Vec<Id> {
        let mut latest = BTreeMap::new();
        for (id, said) in all.iter().filter(|(_, said)| self.members.contains_key(&said.author)) {
            if let Content::Rendezvous { sequence, hosts } = &said.content
                && self.rendezvous.get(&said.author).is_none_or(|(known, _)| known <= sequence)
            {
                self.rendezvous.insert(said.author, (*sequence, hosts.clone()));
                latest.insert(said.author, *id);
            }
        }
        latest.into_values().collect()
    }

    /// Applies each member's latest profile, and returns the ids of those profile statements.
    fn apply_profiles(&mut self, all: &BTreeMap<Id, Arc<Statement>>) -> Vec<Id> {
        let profiles =
            all.iter().filter_map(|(id, said)| Some((*id, said.author, said.profile()?)));
        let mut profiles: Vec<_> = profiles.collect();
        profiles.sort_by_key(|(id, _, profile)| (profile.sequence, *id));
        let mut latest = BTreeMap::new();
        for (id, author, profile) in profiles {
            if let Some(member) = self.members.get_mut(&author) {
                member.label.clone_from(&profile.label);
                member.hosts = profile.hosts.iter().map(|(peer, _)| *peer).collect();
                latest.insert(author, id);
            }
        }
        latest.into_values().collect()
    }
}

impl PartialEq for Roster {
    fn eq(&self, other: &Self) -> bool {
        self.trusted == other.trusted && self.statements.keys().eq(other.statements.keys())
    }
}
