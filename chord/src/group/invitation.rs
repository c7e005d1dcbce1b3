//! Invites that can expire or be voided. Such an invite is a voucher: it holds no secret, and a
//! host of the ring exchanges it for membership.

use std::{fmt, str::FromStr, time::SystemTime};

use futures::{StreamExt, stream::FuturesUnordered};
use serde::{Deserialize, Serialize};

use super::{
    Group, Roster,
    credential::Signature,
    sync::{Request, ask_for},
};
use crate::{
    Addr, CallError, Error, Invite, Membership, Rejection, RingTag, Transport,
    types::{
        member_id::MemberId,
        word::{self, WordError},
    },
};

const KIND: &str = "invite";
/// The version byte of a voucher word. Release 0.1 reports such a word as needing a newer program.
const WORD_VERSION: u8 = 2;
const PURPOSE: &str = "chordfs voucher v1";

/// Either kind of word that makes its holder a member.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Invitation {
    /// An invite that holds the ring's secret, and works until the first epoch.
    Secret(Invite),
    /// An invite that works until it expires, or until the next epoch.
    Voucher(Voucher),
}

/// A member's signed permission to join, and the addresses at which to redeem it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Voucher {
    ring: RingTag,
    pub(super) ticket: Ticket,
    addrs: Vec<Addr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Ticket {
    /// The first bytes of the inviter's id. The whole id would make the word longer.
    inviter: [u8; 4],
    /// The expiry time, in Unix seconds.
    expires: Option<u64>,
    /// The inviter's signature over the ring's id, the roster's era and `expires`.
    signature: Signature,
}

/// What a host gives for a voucher.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Redeemed {
    /// The ring's secret and charter.
    pub ring: Membership,
    /// The member that the host trusts as the first admin, if the ring has no founder on record.
    pub trusted: Option<MemberId>,
}

/// Why a host did not take a voucher.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum VoucherRefusal {
    /// The voucher has expired, according to that host's clock.
    #[error("this invite has expired; ask for a new one")]
    Expired,
    /// The voucher was made in an earlier epoch, or its inviter is not a member.
    #[error(
        "this invite is void: an admin has expelled or reset since it was made; ask for a new one"
    )]
    Void,
    /// The member who is redeeming the voucher has been expelled.
    #[error("this home was expelled from that ring; a new invite works only for a new home")]
    Expelled,
    /// The roster is full.
    #[error("the ring has {} members, and takes no more", Roster::MAX_MEMBERS)]
    Full,
}

/// Why a voucher was not redeemed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum RedeemError {
    /// A host refused the voucher.
    #[error(transparent)]
    Refused(VoucherRefusal),
    /// No host answered.
    #[error(transparent)]
    Ring(Error),
}

impl Invitation {
    /// Where some of the ring's members listen.
    pub fn addrs(&self) -> &[Addr] {
        match self {
            Self::Secret(invite) => &invite.addrs,
            Self::Voucher(voucher) => &voucher.addrs,
        }
    }

    /// Which ring it is for.
    pub fn ring(&self) -> RingTag {
        match self {
            Self::Secret(invite) => invite.membership.tag(),
            Self::Voucher(voucher) => voucher.ring,
        }
    }
}

impl From<Invite> for Invitation {
    fn from(invite: Invite) -> Self {
        Self::Secret(invite)
    }
}

impl fmt::Display for Invitation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Secret(invite) => invite.fmt(f),
            Self::Voucher(voucher) => {
                let value = (voucher, word::expected_at(&voucher.addrs));
                f.write_str(&word::encode_as(WORD_VERSION, KIND, &value))
            }
        }
    }
}

impl FromStr for Invitation {
    type Err = WordError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.parse() {
            Err(WordError::Newer(_)) => {}
            other => return other.map(Self::Secret),
        }
        let found = word::find(KIND, text);
        let text = found.as_ref().map_or(text, |found| &found.word);
        let (mut voucher, expected): (Voucher, _) = word::decode_as(WORD_VERSION, KIND, text)?;
        word::expect_at(&mut voucher.addrs, expected);
        Ok(Self::Voucher(voucher))
    }
}

impl Voucher {
    /// Redeems the voucher for `member`, trying all of `addrs` at once. `transport` does not have
    /// to belong to any ring.
    ///
    /// # Errors
    /// [`RedeemError::Refused`] if no host accepted the voucher and at least one gave a reason, and
    /// otherwise [`RedeemError::Ring`].
    pub async fn redeem(
        &self,
        transport: &dyn Transport,
        member: MemberId,
        addrs: &[Addr],
    ) -> Result<Redeemed, RedeemError> {
        let request = &Request::Redeem { ticket: self.ticket, member };
        let hand_in = async |addr| {
            let host = transport.discover(addr).await?;
            match ask_for::<Result<Redeemed, VoucherRefusal>>(transport, &host, request).await {
                Ok(Ok(redeemed)) if redeemed.ring.tag() != self.ring => Err(CallError::BadReply),
                Err(CallError::Rejected(Rejection::Unavailable)) => Err(CallError::Unreachable(
                    "it runs a release that does not know such invites".into(),
                )),
                other => other,
            }
        };
        let mut attempts: FuturesUnordered<_> =
            addrs.iter().map(|addr| async move { (addr, hand_in(addr).await) }).collect();
        let (mut refusal, mut failures) = (None, Vec::new());
        while let Some((addr, outcome)) = attempts.next().await {
            match outcome {
                Ok(Ok(redeemed)) => return Ok(redeemed),
                Ok(Err(why)) => refusal = Some(why),
                Err(error) => failures.push(format!("{addr}: {error}")),
            }
        }
        let unreachable = || RedeemError::Ring(Error::Unreachable(failures.join("; ")));
        Err(refusal.map_or_else(unreachable, RedeemError::Refused))
    }
}

impl Group {
    /// Makes an invite that admits its holders through `addrs`, until it `expires`. Release 0.1 can
    /// read the invite only if it never expires and the ring has had no epoch.
    pub fn invite(&self, expires: Option<SystemTime>, addrs: Vec<Addr>) -> Invitation {
        let roster = self.roster();
        if expires.is_none() && !roster.has_epoch() {
            return Invite { membership: self.ring.clone(), addrs }.into();
        }
        let expires = expires.map(unix_seconds);
        let signature =
            Signature::new(&self.key, PURPOSE, &(self.ring.id(), roster.era(), expires));
        let inviter = std::array::from_fn(|at| self.member_id().as_bytes()[at]);
        let ticket = Ticket { inviter, expires, signature };
        Invitation::Voucher(Voucher { ring: self.ring.tag(), ticket, addrs })
    }

    pub(super) fn redeem(
        &self,
        ticket: &Ticket,
        member: MemberId,
    ) -> Result<Redeemed, VoucherRefusal> {
        let roster = self.roster();
        let era = roster.era();
        let has_signed = |id: &MemberId| {
            id.as_bytes().starts_with(&ticket.inviter)
                && ticket.signature.is_by(id.key(), PURPOSE, &(self.ring.id(), era, ticket.expires))
        };
        let inviter = roster.members().map(|member| member.id).find(has_signed);
        let inviter = inviter.ok_or(VoucherRefusal::Void)?;
        if ticket.expires.is_some_and(|expires| unix_seconds(SystemTime::now()) > expires) {
            return Err(VoucherRefusal::Expired);
        }
        if roster.has_expelled(member) {
            return Err(VoucherRefusal::Expelled);
        }
        if !roster.has_room_for(member) {
            return Err(VoucherRefusal::Full);
        }
        self.admit(member, inviter);
        let redeemed = Redeemed { ring: self.ring.clone(), trusted: roster.trusted() };
        self.roster().admits(member).then_some(redeemed).ok_or(VoucherRefusal::Full)
    }
}

fn unix_seconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs()
}
