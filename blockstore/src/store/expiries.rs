//! When each of an item's leases ends, on the store's own clock.

use std::collections::{BTreeMap, BTreeSet};

use bytes::{Buf, BufMut};
use chordfs_chord::encode;
use serde::{Deserialize, Serialize};

use crate::{
    Lease, MemberTag,
    item::Key,
    lease::{Leases, Origin, OwnedLease, Owner},
};

/// A renewal is skipped if it would add less than `1 / RENEWAL_GRAIN` of the requested lease,
/// because it is not worth a write.
const RENEWAL_GRAIN: u32 = 256;
/// The expiry time of a lease that does not exist or has been released.
const NEVER: u32 = 0;
const ENCODED_LEN: usize = 20;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Expiries {
    pub unowned: u32,
    owned: Vec<Expiry>,
}

/// One owner's lease on an item. A released lease stays as a tombstone, so that another host cannot
/// bring it back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Expiry {
    owner: Owner,
    generation: u32,
    at: u32,
}

/// The owners whose leases are ignored on every item.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Void {
    /// Uploads that have ended, each with the time at which it can be forgotten.
    pub uploads: BTreeMap<Owner, u32>,
    /// Until this time, other hosts cannot pass unowned leases on to this host by repair.
    pub unowned_until: u32,
    /// Members whose leases are void. They are not saved here, because the roster records them.
    #[serde(skip)]
    pub members: BTreeSet<MemberTag>,
}

impl Void {
    fn covers(&self, owner: Owner) -> bool {
        self.members.contains(&owner.member) || self.uploads.contains_key(&owner)
    }
}

impl Expiries {
    /// The remaining time of each lease that is still running.
    pub fn left(&self, now: u32, void: &Void) -> Leases {
        let running = self.owned.iter().filter(|one| one.at > now && !void.covers(one.owner));
        let left = |one: &Expiry| OwnedLease {
            owner: one.owner,
            generation: one.generation,
            lease: Lease(one.at - now),
        };
        let unowned = Lease(self.unowned.saturating_sub(now));
        Leases { unowned, owned: running.map(left).collect(), origin: Origin::Holder }
    }

    pub fn is_leased(&self, now: u32, void: &Void) -> bool {
        self.unowned > now || self.owned.iter().any(|one| one.at > now && !void.covers(one.owner))
    }

    /// Whether these are only the leases of uploads, and none lasts past `until`.
    pub fn are_uploads_until(&self, until: u32) -> bool {
        self.unowned == NEVER
            && !self.owned.is_empty()
            && self.owned.iter().all(|one| one.owner.is_upload() && one.at <= until)
    }

    /// Makes each lease last at least as long as in `leases`. Returns whether anything changed.
    pub fn extend(&mut self, leases: &Leases, now: u32, void: &Void) -> bool {
        let is_guess = |owner| owner == Owner::GUESSED;
        // Accept a guessed lease only for an item with no leases, so that guesses do not spread to
        // hosts that know the real owners. Drop a guess once another holder reports real leases.
        let takes_guess = *self == Self::default();
        let knows_better = leases.origin == Origin::Holder
            && !leases.owned.iter().any(|one| is_guess(one.owner))
            && (leases.unowned > Lease::OVER
                || leases.owned.iter().any(|one| !one.owner.is_upload()));
        let mut has_changed =
            self.owned.extract_if(.., |one| knows_better && is_guess(one.owner)).count() > 0;
        has_changed |= lengthen(&mut self.unowned, leases.unowned, now);
        let offered = leases.owned.iter().filter(|one| {
            one.lease > Lease::OVER
                && !void.covers(one.owner)
                && (takes_guess || !is_guess(one.owner))
        });
        for &OwnedLease { owner, generation, lease } in offered {
            let Some(one) = self.place_of(owner, now, void) else {
                has_changed |= lengthen(&mut self.unowned, lease, now);
                continue;
            };
            if one.at != NEVER || generation >= one.generation || leases.origin == Origin::Lessee {
                has_changed |= lengthen(&mut one.at, lease, now) | (generation > one.generation);
                one.generation = one.generation.max(generation);
            }
        }
        if has_changed {
            self.prune(now, void);
        }
        has_changed
    }

    pub fn end_unowned(&mut self) {
        self.unowned = NEVER;
        self.owned.retain(|one| one.owner != Owner::GUESSED);
    }

    /// Ends the lease of `owner`, if its generation is earlier than `generation`. Returns whether a
    /// running lease was ended.
    pub fn release(&mut self, owner: Owner, generation: u32, now: u32) -> bool {
        let ended = Expiry { owner, generation, at: NEVER };
        match self.owned.iter().position(|one| one.owner == owner) {
            Some(at) if self.owned[at].at != NEVER && self.owned[at].generation < generation => {
                std::mem::replace(&mut self.owned[at], ended).at > now
            }
            None if self.owned.len() < Leases::MAX_OWNERS => {
                self.owned.push(ended);
                false
            }
            _ => false,
        }
    }

    /// A checksum of which owners lease `key`, so that holders notice when one of them has missed a
    /// lease. It leaves out expiry times, which differ from host to host, and uploads, which end
    /// soon.
    pub fn digest(&self, key: &Key) -> u64 {
        let lasting = self.owned.iter().filter(|one| one.at != NEVER && !one.owner.is_upload());
        let owners = lasting.map(|one| Some((one.owner, one.generation)));
        let hash = |owner| {
            let hash = blake3::hash(&encode(&(key, owner)));
            u64::from_be_bytes(std::array::from_fn(|at| hash.as_bytes()[at]))
        };
        owners.chain((self.unowned != NEVER).then_some(None)).map(hash).fold(0, u64::wrapping_add)
    }

    /// Appends the owned leases to an index entry's `value`, after the fields that release 0.1
    /// wrote.
    pub fn put_owned(&self, value: &mut Vec<u8>) {
        for one in &self.owned {
            value.put_slice(&one.owner.member.0);
            value.put_slice(&one.owner.account);
            value.put_u32(one.generation);
            value.put_u32(one.at);
        }
    }

    pub fn decode(unowned: u32, owned: &[u8]) -> Option<Self> {
        let (all, []) = owned.as_chunks::<ENCODED_LEN>() else { return None };
        let decode = |bytes: &[u8; ENCODED_LEN]| {
            let mut bytes = &bytes[..];
            let member = MemberTag(bytes.get_u64().to_be_bytes());
            let owner = Owner { member, account: bytes.get_u32().to_be_bytes() };
            Expiry { owner, generation: bytes.get_u32(), at: bytes.get_u32() }
        };
        Some(Self { unowned, owned: all.iter().map(decode).collect() })
    }

    /// Finds the lease of `owner`, or adds one that is not running yet. Returns `None` if the item
    /// already has the maximum number of running leases.
    fn place_of(&mut self, owner: Owner, now: u32, void: &Void) -> Option<&mut Expiry> {
        if self.owned.iter().all(|one| one.owner != owner) {
            if self.owned.len() >= Leases::MAX_OWNERS {
                let is_over = |one: &Expiry| one.at <= now || void.covers(one.owner);
                self.owned.remove(self.owned.iter().position(is_over)?);
            }
            self.owned.push(Expiry { owner, generation: 0, at: NEVER });
        }
        self.owned.iter_mut().find(|one| one.owner == owner)
    }

    fn prune(&mut self, now: u32, void: &Void) {
        self.owned.retain(|one| (one.at == NEVER || one.at > now) && !void.covers(one.owner));
        if self.unowned <= now {
            self.unowned = NEVER;
        }
    }
}

fn lengthen(at: &mut u32, lease: Lease, now: u32) -> bool {
    let is_worth_it = lease.0 - lease.0 / RENEWAL_GRAIN > at.saturating_sub(now);
    if is_worth_it {
        *at = now.saturating_add(lease.0);
    }
    is_worth_it
}

#[cfg(test)]
mod tests {
    use super::*;

    fn owner(number: u8) -> Owner {
        Owner::lasting(MemberTag([number; 8]), 0)
    }

    fn extend(expiries: &mut Expiries, number: u8, generation: u32, is_first_hand: bool) -> bool {
        let origin = if is_first_hand { Origin::Lessee } else { Origin::Holder };
        let owned = vec![OwnedLease { owner: owner(number), generation, lease: Lease(100) }];
        expiries.extend(&Leases { unowned: Lease::OVER, owned, origin }, 1, &Void::default());
        expiries.is_leased(1, &Void::default())
    }

    #[test]
    fn a_release_ends_earlier_generations_of_one_owner_and_no_host_brings_them_back() {
        let mut expiries = Expiries::default();
        extend(&mut expiries, 1, 5, true);
        assert!(!expiries.release(owner(2), 6, 1) && !expiries.release(owner(1), 5, 1));
        assert!(expiries.release(owner(1), 6, 1));
        assert!(!extend(&mut expiries, 1, 5, false) && !extend(&mut expiries, 2, 5, false));
        // A home that was restored from a backup uses an old generation, but its leases must still
        // be accepted.
        assert!(extend(&mut expiries, 1, 5, true));
        assert!(!expiries.release(owner(1), 6, 1));
    }

    #[test]
    fn the_lease_of_one_owner_too_many_is_kept_as_nobodys() {
        let (mut expiries, owners) = (Expiries::default(), 0..=Leases::MAX_OWNERS as u8);
        owners.clone().for_each(|number| assert!(extend(&mut expiries, number, 0, true)));
        let ended = owners.filter(|number| expiries.release(owner(*number), 1, 1));
        assert_eq!(ended.count(), Leases::MAX_OWNERS);
        assert_eq!(expiries.left(1, &Void::default()).unowned, Lease(100));
    }
}
