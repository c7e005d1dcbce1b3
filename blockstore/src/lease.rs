//! How long a host promises to keep something, and to whom.

use std::time::Duration;

use chordfs_chord::group::MemberId;
use serde::{Deserialize, Serialize};

/// A span of time, in seconds, for which an item is kept. A lease is a duration rather than a date,
/// so that hosts need not agree on what time it is. An item whose lease has expired is still
/// served, but may be deleted to make room.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Lease(pub(crate) u32);

impl Lease {
    /// The default lease, of 365 days.
    pub const YEAR: Self = Self(365 * 86_400);
    /// An expired lease. Renewing an item with this lease changes nothing.
    pub(crate) const OVER: Self = Self(0);

    /// Its length.
    pub fn duration(self) -> Duration {
        Duration::from_secs(self.0.into())
    }
}

impl From<Duration> for Lease {
    /// Rounds up to a whole second, and saturates at about 136 years.
    fn from(time: Duration) -> Self {
        Self(time.as_secs_f64().ceil() as u32)
    }
}

/// The first 8 bytes of a member's id. Hosts use the tag to record which member owns a lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct MemberTag(pub(crate) [u8; 8]);

impl From<MemberId> for MemberTag {
    fn from(member: MemberId) -> Self {
        Self(std::array::from_fn(|at| member.as_bytes()[at]))
    }
}

/// The owner of a lease: one home of a member, or one of that member's uploads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Owner {
    pub member: MemberTag,
    /// Tells a member's homes and uploads apart. The top bit is set for an upload.
    pub account: [u8; 4],
}

impl Owner {
    /// A placeholder for the unknown owners who leased an item before its host lost its index.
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

/// A lease that its owner can end early, by sending a release with a later generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct OwnedLease {
    pub owner: Owner,
    pub generation: u32,
    pub lease: Lease,
}

/// All the leases of one item. The item is kept as long as any of them is running.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Leases {
    /// The lease that has no owner, as in release 0.1. No member can release it.
    pub unowned: Lease,
    pub owned: Vec<OwnedLease>,
    pub origin: Origin,
}

/// Who reported a set of leases.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Origin {
    /// The source is not known, because release 0.1 does not report it.
    #[default]
    Unknown,
    /// The leases come directly from their owner.
    Lessee,
    /// The leases come from another holder. They are all the leases that this holder knows of, and
    /// their owners may have released some of them since.
    Holder,
}

impl Leases {
    /// The most owners that are tracked for one item. The leases of any further owners are merged
    /// into the unowned lease, so they cannot be released.
    pub const MAX_OWNERS: usize = 16;

    /// The leases for an item whose index entry was lost. Only its frame is left, and a frame names
    /// no owners.
    pub fn guessed(lease: Lease) -> Self {
        Self {
            owned: vec![OwnedLease { owner: Owner::GUESSED, generation: 0, lease }],
            ..Self::default()
        }
    }

    /// The member who owns each lease, or `None` for an unowned or guessed lease.
    pub fn members(&self) -> impl Iterator<Item = Option<MemberTag>> {
        let owners =
            self.owned.iter().map(|one| (one.owner != Owner::GUESSED).then_some(one.owner.member));
        owners.chain((self.unowned > Lease::OVER).then_some(None))
    }

    /// Removes the unowned and guessed leases, and keeps the leases whose member is known.
    pub fn drop_unowned(&mut self) {
        self.unowned = Lease::OVER;
        self.owned.retain(|one| one.owner != Owner::GUESSED);
    }

    /// The longest of the leases. Peers of release 0.1, which has one lease per item, are sent
    /// this.
    pub fn longest(&self) -> Lease {
        self.owned.iter().map(|owned| owned.lease).fold(self.unowned, Lease::max)
    }
}

impl From<Lease> for Leases {
    fn from(unowned: Lease) -> Self {
        Self { unowned, ..Self::default() }
    }
}
