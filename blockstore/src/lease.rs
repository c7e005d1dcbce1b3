//! How long a host promises to keep something, and to whom.

use std::time::Duration;

use chordfs_chord::group::MemberId;
use serde::{Deserialize, Serialize};

/// A span of time, in seconds, for which an item is kept. It is never a date, so hosts need
/// not agree on what time it is. Once it has run out the item is still served, but may be
/// deleted to make room.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Lease(pub(crate) u32);

impl Lease {
    /// The default.
    pub const YEAR: Self = Self(365 * 86_400);
    /// One that has run out. Renewing by it changes nothing.
    pub(crate) const OVER: Self = Self(0);

    /// Its length.
    pub fn duration(self) -> Duration {
        Duration::from_secs(self.0.into())
    }
}

impl From<Duration> for Lease {
    /// Rounds up to a second, and down to 136 years.
    fn from(time: Duration) -> Self {
        Self(time.as_secs_f64().ceil() as u32)
    }
}

/// The start of a member's id, by which hosts tell whose a lease is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct MemberTag(pub(crate) [u8; 8]);

impl From<MemberId> for MemberTag {
    fn from(member: MemberId) -> Self {
        Self(std::array::from_fn(|at| member.as_bytes()[at]))
    }
}

/// One home of a member, or one of its uploads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Owner {
    pub member: MemberTag,
    /// The top bit marks an upload.
    pub account: [u8; 4],
}

impl Owner {
    /// Stands for whoever leased an item before its host lost its index.
    pub const GUESSED: Self = Self { member: MemberTag([0; 8]), account: [0; 4] };
    const UPLOAD: u32 = 1 << 31;

    pub fn lasting(member: MemberTag, account: u32) -> Self {
        Self { member, account: (account & !Self::UPLOAD).to_be_bytes() }
    }

    pub fn new_upload(member: MemberTag) -> Self {
        Self { member, account: (fastrand::u32(..) | Self::UPLOAD).to_be_bytes() }
    }

    pub fn is_upload(self) -> bool {
        u32::from_be_bytes(self.account) & Self::UPLOAD != 0
    }
}

/// A lease that its owner can end, by a release of a later generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct OwnedLease {
    pub owner: Owner,
    pub generation: u32,
    pub lease: Lease,
}

/// All the leases of one item. It lives while any of them does.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Leases {
    /// That of format 1, which nobody can end.
    pub unowned: Lease,
    pub owned: Vec<OwnedLease>,
    pub origin: Origin,
}

/// Whose word some leases are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Origin {
    /// Format 1 does not say.
    #[default]
    Unknown,
    /// Their owner's.
    Lessee,
    /// Another holder's. They are all that it knows of, and some may have been released since.
    Holder,
}

impl Leases {
    /// The most owners of one item. The leases of further ones become nobody's.
    pub const MAX_OWNERS: usize = 16;

    /// For an item of which only the frame is left.
    pub fn guessed(lease: Lease) -> Self {
        Self {
            owned: vec![OwnedLease { owner: Owner::GUESSED, generation: 0, lease }],
            ..Self::default()
        }
    }

    /// The member behind each, or `None` where that is not known.
    pub fn members(&self) -> impl Iterator<Item = Option<MemberTag>> {
        let owners =
            self.owned.iter().map(|one| (one.owner != Owner::GUESSED).then_some(one.owner.member));
        owners.chain((self.unowned > Lease::OVER).then_some(None))
    }

    /// Keeps only those whose member is known.
    pub fn drop_unowned(&mut self) {
        self.unowned = Lease::OVER;
        self.owned.retain(|one| one.owner != Owner::GUESSED);
    }

    /// What format 1 is told.
    pub fn longest(&self) -> Lease {
        self.owned.iter().map(|owned| owned.lease).fold(self.unowned, Lease::max)
    }
}

impl From<Lease> for Leases {
    fn from(unowned: Lease) -> Self {
        Self { unowned, ..Self::default() }
    }
}
