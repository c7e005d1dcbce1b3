//! The signed statements that a [`Roster`](super::Roster) is made of.

use std::collections::BTreeSet;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    MemberId,
    credential::{Signature, digest},
};
use crate::{Identity, Membership, PeerId, encode};

/// The most bytes in an encoded statement. This is enough for an epoch that lists the maximum
/// numbers of members and decrees.
pub(super) const MAX_LEN: usize = 48 << 10;
pub(super) const MAX_LABEL_LEN: usize = 64;
pub(super) const MAX_HOSTS: usize = 8;
const PURPOSE: &str = "chordfs statement v1";
const HOST_PURPOSE: &str = "chordfs host of member v1";
const LEASE_KEY_PURPOSE: &str = "chordfs lease key of member v1";
const MOVE_PURPOSE: &str = "chordfs move of member v1";
pub(super) const MAX_MOVES: u8 = 16;

/// The hash of a statement, or of a set of them.
pub(super) type Id = [u8; 32];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Statement {
    pub author: MemberId,
    pub content: Content,
    signature: Signature,
}

/// Variants are only ever added at the end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Content {
    Profile(Profile),
    /// The author's host has redeemed a voucher of `inviter` for `member`. The admission is valid
    /// until the next epoch.
    Admission {
        member: MemberId,
        inviter: MemberId,
        era: Id,
    },
    /// An act of an admin. `follows` lists the decrees that the admin knew of at the time.
    Decree {
        follows: BTreeSet<Id>,
        act: Act,
    },
    /// The author holds `key`, under which it takes leases besides its own key.
    LeaseKey {
        key: MemberId,
        proof: Signature,
    },
    /// The public half of the key that may later move the author's membership to a new key.
    RecoveryKey(PeerId),
    Move(Move),
    /// The author's hosts that keep their addresses at a rendezvous. The highest `sequence` counts.
    Rendezvous {
        sequence: u64,
        hosts: BTreeSet<PeerId>,
    },
}

/// Makes its author the successor of a member's earlier keys, which cease to be members.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Move {
    /// The member's first key.
    pub origin: MemberId,
    /// 1 for the member's first move.
    pub number: u8,
    /// The statements of the earlier keys that stay in effect.
    pub endorsed: BTreeSet<Id>,
    pub recovery_key: PeerId,
    /// The recovery key's signature over the other fields and the author.
    warrant: Signature,
}

/// What a member says of itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Profile {
    pub sequence: u64,
    pub label: Option<String>,
    /// The member's nodes. Each comes with that host's signature of consent, so that a member
    /// cannot claim another member's host.
    pub hosts: Vec<(PeerId, Signature)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Act {
    Appoint(MemberId),
    Epoch(Epoch),
}

/// An expulsion or reset. It lists the members who remain, and voids every earlier invite.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Epoch {
    pub remaining: BTreeSet<MemberId>,
    pub expelled: BTreeSet<MemberId>,
    pub expelled_hosts: BTreeSet<PeerId>,
    pub ends_leases: bool,
}

impl Statement {
    pub fn new(ring: &Membership, key: &Identity, content: Content) -> Self {
        let author = MemberId::of(key);
        let signature = Signature::new(key, PURPOSE, &(ring.id(), author, &content));
        Self { author, content, signature }
    }

    /// `None` if it is malformed, too large, forged, or of another ring.
    pub fn verified(ring: &Membership, bytes: &[u8]) -> Option<Self> {
        let statement: Self =
            postcard::from_bytes(bytes).ok().filter(|_| bytes.len() <= MAX_LEN)?;
        let Self { author, content, signature } = &statement;
        let is_sound = signature.is_by(author.key(), PURPOSE, &(ring.id(), author, content))
            && content.is_sound_for(ring, *author);
        is_sound.then_some(statement)
    }

    pub fn id(&self) -> Id {
        digest("chordfs statement id v1", &(self.author, &self.content))
    }

    pub fn to_bytes(&self) -> Bytes {
        encode(self).into()
    }

    pub fn profile(&self) -> Option<&Profile> {
        if let Content::Profile(profile) = &self.content { Some(profile) } else { None }
    }

    pub fn decree(&self) -> Option<(&BTreeSet<Id>, &Act)> {
        if let Content::Decree { follows, act } = &self.content {
            Some((follows, act))
        } else {
            None
        }
    }

    /// Whether a peer that has the ring's secret may see it without being a member. These statements
    /// tell such a peer why it is none.
    pub fn is_public(&self) -> bool {
        matches!(self.content, Content::Decree { .. } | Content::RecoveryKey(_) | Content::Move(_))
    }

    /// Whether release 0.2 knows this kind of statement.
    pub fn is_of_first_kinds(&self) -> bool {
        matches!(
            self.content,
            Content::Profile(_) | Content::Admission { .. } | Content::Decree { .. }
        )
    }

    /// A sort key that puts a statement after the statements that it may depend on.
    pub fn precedence(&self) -> usize {
        match &self.content {
            Content::RecoveryKey(_) => 0,
            Content::Move(_) => 1,
            Content::Decree { follows, .. } => 2 + follows.len(),
            Content::Admission { .. } => usize::MAX - 2,
            Content::Profile(_) => usize::MAX - 1,
            Content::LeaseKey { .. } | Content::Rendezvous { .. } => usize::MAX,
        }
    }
}

impl Content {
    pub fn lease_key(ring: &Membership, member: MemberId, key: &Identity) -> Self {
        let proof = Signature::new(key, LEASE_KEY_PURPOSE, &(ring.id(), member));
        Self::LeaseKey { key: MemberId::of(key), proof }
    }

    pub fn move_to(
        ring: &Membership,
        successor: MemberId,
        (origin, number): (MemberId, u8),
        endorsed: BTreeSet<Id>,
        recovery: &Identity,
    ) -> Self {
        let warrant = Signature::new(
            recovery,
            MOVE_PURPOSE,
            &(ring.id(), successor, origin, number, &endorsed),
        );
        Self::Move(Move { origin, number, endorsed, recovery_key: recovery.peer_id(), warrant })
    }

    /// Checks the signatures of other keys that it holds, and its bounds.
    fn is_sound_for(&self, ring: &Membership, author: MemberId) -> bool {
        match self {
            Self::Profile(profile) => profile.is_sound_for(author),
            Self::LeaseKey { key, proof } => {
                proof.is_by(key.key(), LEASE_KEY_PURPOSE, &(ring.id(), author))
            }
            Self::Move(Move { origin, number, endorsed, recovery_key, warrant }) => {
                (1..=MAX_MOVES).contains(number)
                    && warrant.is_by(
                        *recovery_key,
                        MOVE_PURPOSE,
                        &(ring.id(), author, origin, number, endorsed),
                    )
            }
            Self::Rendezvous { hosts, .. } => hosts.len() <= MAX_HOSTS,
            Self::Admission { .. } | Self::Decree { .. } | Self::RecoveryKey(_) => true,
        }
    }
}

impl Profile {
    /// Adds the node with the identity `host`. Beyond `MAX_HOSTS`, the oldest node is dropped.
    pub fn add_host(&mut self, member: MemberId, host: &Identity) {
        if self.hosts.iter().all(|(peer, _)| *peer != host.peer_id()) {
            self.hosts.insert(0, (host.peer_id(), Signature::new(host, HOST_PURPOSE, &member)));
            self.hosts.truncate(MAX_HOSTS);
        }
    }

    fn is_sound_for(&self, member: MemberId) -> bool {
        self.label.as_ref().is_none_or(|label| label.len() <= MAX_LABEL_LEN)
            && self.hosts.len() <= MAX_HOSTS
            && self.hosts.iter().all(|(peer, consent)| consent.is_by(*peer, HOST_PURPOSE, &member))
    }
}
