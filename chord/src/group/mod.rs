//! Members with permanent ids, admins, invites that expire, and expelling members.
//!
//! A ring starts out open to whoever has its secret. An admin's first expulsion or reset begins an
//! *epoch*, and from then on a peer must also prove that it holds the key of a member that the
//! [`Roster`] lists. Hosts spread the roster by gossip, and two peers also compare their rosters
//! when one refuses the other.
//!
//! An epoch does not replace the ring's secret, because that would be unsafe when two admins expel
//! different members concurrently. Each admin would encrypt a new secret for the member that the
//! other admin expelled, and the two expelled members together would hold both secrets.

mod authority;
mod credential;
mod gossip;
mod invitation;
mod lineage;
mod recovery;
mod roster;
mod statement;
mod sync;
#[cfg(test)]
mod tests;

use std::{collections::BTreeSet, fmt, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::watch;

pub(crate) use self::credential::{Credential, Standing};
use self::{
    authority::MAX_DECREES,
    statement::{Act, Content, Epoch, Profile, Statement},
};
pub use self::{
    invitation::{Invitation, RedeemError, Redeemed, Voucher, VoucherRefusal},
    recovery::Pinned,
    roster::{Enrolled, Roster, SavedRoster},
};
use crate::{Identity, Membership, PeerId, types::membership::Side};

pub use crate::types::member_id::{MemberId, ParseMemberIdError};

/// One process's membership state: its member's key and the current roster.
///
/// A transport that is given a `Group` accepts as members only the peers that the roster admits,
/// and keeps the roster up to date.
pub struct Group {
    ring: Membership,
    key: Identity,
    /// The peer id of the process.
    me: PeerId,
    roster: watch::Sender<Arc<Roster>>,
    /// Hosts that refused this process when it proved only the ring's secret, and so need to see
    /// the member's key. They follow an admin whom this home does not trust yet.
    wanting_key: Mutex<BTreeSet<PeerId>>,
}

/// Why a decree was not made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecreeError {
    /// Only an admin may make the decree.
    #[error("only an admin may do that, and this home is none")]
    NotAdmin,
    /// The roster does not list this member.
    #[error("{0} is not a member")]
    NoSuchMember(MemberId),
    /// The member to expel is an admin of the same rank or a higher one.
    #[error("{0} is an admin, whom only an admin closer to the first can expel")]
    Outranked(MemberId),
    /// The roster has no room for the decree.
    #[error(
        "a ring takes {MAX_DECREES} expulsions, resets and appointments, of a few hundred hosts each"
    )]
    TooMany,
    /// The roster has pinned another recovery key for the member, or none.
    #[error("the ring knows another recovery key for this member")]
    OtherRecoveryKey,
    /// The member has moved to a new key as often as a roster allows.
    #[error("a member can move to a new key only {} times", statement::MAX_MOVES)]
    TooManyMoves,
}

impl fmt::Debug for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Group").field("member", &self.member_id()).finish_non_exhaustive()
    }
}

impl Group {
    /// Creates the group state of the process with peer id `me`, which acts for the member who
    /// holds `key`.
    pub fn new(ring: Membership, key: Identity, me: PeerId, roster: Roster) -> Arc<Self> {
        let roster = watch::Sender::new(Arc::new(roster));
        Arc::new(Self { ring, key, me, roster, wanting_key: Mutex::default() })
    }

    /// The ring's secret and charter.
    pub fn ring(&self) -> &Membership {
        &self.ring
    }

    /// The id of the member that this process acts for.
    pub fn member_id(&self) -> MemberId {
        MemberId::of(&self.key)
    }

    /// The roster now.
    pub fn roster(&self) -> Arc<Roster> {
        self.roster.borrow().clone()
    }

    /// Subscribes to changes of the roster.
    pub fn subscribe(&self) -> watch::Receiver<Arc<Roster>> {
        self.roster.subscribe()
    }

    /// Merges in the roster of another process of the same home, including the first admin that the
    /// other roster trusts.
    pub fn absorb(&self, other: &Roster) {
        self.merge(other.trusted(), other.statements.values().cloned().collect());
    }

    /// Trusts `admin` as the first admin, unless the ring has a [founder](Roster::founder).
    pub fn trust(&self, admin: MemberId) {
        self.merge(Some(admin), Vec::new());
    }

    /// Lists this member under `label`, which is cut to [`Roster::MAX_LABEL_LEN`].
    pub fn set_label(&self, label: Option<&str>) {
        let cut = |label: &str| label[..label.floor_char_boundary(Roster::MAX_LABEL_LEN)].into();
        self.edit_profile(|profile| profile.label = label.map(cut));
    }

    /// Adds this member to the roster with an empty profile, unless it has a profile already.
    pub fn enrol(&self) {
        // Its sequence number is 0, so it never replaces a profile that this roster has yet to hear of.
        if self.roster().profile_of(self.member_id()).is_none() {
            self.state(Content::Profile(Profile::default()));
        }
    }

    /// Proves that this member holds `key`, under which it takes leases. Returns whether the roster
    /// has changed.
    pub fn add_lease_key(&self, key: &Identity) -> bool {
        let (before, member) = (self.roster(), self.member_id());
        if before.get(member).is_none_or(|own| !own.lease_keys.contains(&MemberId::of(key))) {
            self.state(Content::lease_key(&self.ring, member, key));
        }
        self.roster() != before
    }

    /// Adds the holder of `key` as a member with this `label` and `lease_key`, without an invite.
    ///
    /// # Errors
    /// [`VoucherRefusal::Full`] if the roster has no room.
    pub fn add_member(
        &self,
        key: &Identity,
        label: &str,
        lease_key: &Identity,
    ) -> Result<(), VoucherRefusal> {
        let (roster, member) = (self.roster(), MemberId::of(key));
        roster.has_room_for(member).then_some(()).ok_or(VoucherRefusal::Full)?;
        self.admit(member, self.member_id());
        let newcomer =
            Self::new(self.ring.clone(), key.clone(), self.me, Roster::clone(&self.roster()));
        newcomer.set_label(Some(label));
        newcomer.add_lease_key(lease_key);
        self.absorb(&newcomer.roster());
        Ok(())
    }

    /// Lets `member` in, unless the roster admits it already.
    fn admit(&self, member: MemberId, inviter: MemberId) {
        let roster = self.roster();
        if !roster.admits(member) {
            self.state(Content::Admission { member, inviter, era: roster.era() });
        }
    }

    /// Lists the node with the identity `host` as one of this member's nodes.
    pub fn add_host(&self, host: &Identity) {
        self.edit_profile(|profile| profile.add_host(self.member_id(), host));
    }

    /// Says whether this process keeps its addresses at a rendezvous.
    #[doc(hidden)]
    pub fn set_at_rendezvous(&self, is_there: bool) {
        let roster = self.roster();
        let (sequence, mut hosts) =
            roster.rendezvous.get(&self.member_id()).cloned().unwrap_or_default();
        if hosts.contains(&self.me) != is_there {
            hosts.retain(|host| *host != self.me && roster.owner_of(*host).is_some());
            hosts.extend(is_there.then_some(self.me));
            self.state(Content::Rendezvous { sequence: sequence.saturating_add(1), hosts });
        }
    }

    /// Takes this process off the list of this member's nodes.
    pub fn remove_host(&self) {
        self.edit_profile(|profile| profile.hosts.retain(|(peer, _)| *peer != self.me));
    }

    /// Makes `member` an admin, ranked directly below this process's member.
    ///
    /// # Errors
    /// [`DecreeError::NotAdmin`], and [`DecreeError::NoSuchMember`].
    pub fn appoint(&self, member: MemberId) -> Result<(), DecreeError> {
        let roster = self.roster();
        self.rank_in(&roster)?;
        let member = roster.get(member).ok_or(DecreeError::NoSuchMember(member))?;
        if member.is_admin { Ok(()) } else { self.decree(&roster, Act::Appoint(member.id)) }
    }

    /// Checks that this member may expel `members`, with the same checks as
    /// [`begin_epoch`](Self::begin_epoch).
    ///
    /// # Errors
    /// Any [`DecreeError`] but `TooMany`.
    pub fn may_expel(&self, members: &BTreeSet<MemberId>) -> Result<(), DecreeError> {
        let roster = self.roster();
        let rank = self.rank_in(&roster)?;
        members.iter().try_for_each(|member| {
            roster.get(*member).ok_or(DecreeError::NoSuchMember(*member))?;
            let is_below = roster.authority.ranks.get(member).is_none_or(|theirs| *theirs > rank);
            is_below.then_some(()).ok_or(DecreeError::Outranked(*member))
        })
    }

    /// Begins an epoch, which voids every invite and keeps only the currently listed members that
    /// are not in `expelled`. With `ends_leases`, hosts also stop keeping the data that the
    /// expelled members have stored, except under a lease key that a remaining member holds too.
    ///
    /// # Errors
    /// Any [`DecreeError`].
    pub fn begin_epoch(
        &self,
        mut expelled: BTreeSet<MemberId>,
        ends_leases: bool,
    ) -> Result<(), DecreeError> {
        self.may_expel(&expelled)?;
        let roster = self.roster();
        let (gone, kept): (Vec<_>, Vec<_>) =
            roster.members().partition(|member| expelled.contains(&member.id));
        if ends_leases {
            // Hosts void the leases of every expelled key, so even those of release 0.2 obey.
            expelled.extend(roster.lease_keys_only_of(&expelled));
        }
        let epoch = Epoch {
            remaining: kept.iter().map(|member| member.id).collect(),
            expelled_hosts: gone.iter().flat_map(|member| member.hosts.iter().copied()).collect(),
            expelled,
            ends_leases,
        };
        self.decree(&roster, Act::Epoch(epoch))
    }

    pub(crate) fn admits(&self, standing: Standing) -> bool {
        self.roster.borrow().admits_standing(standing)
    }

    /// Whether streams to `peer` should open with proof of the member's key, which release 0.1 does
    /// not understand.
    pub(crate) fn shows_key_to(&self, peer: PeerId) -> bool {
        self.roster.borrow().has_epoch() || self.wanting_key.lock().contains(&peer)
    }

    fn note_wants_key(&self, peer: PeerId) {
        let mut wanting = self.wanting_key.lock();
        if wanting.len() >= Roster::MAX_MEMBERS * statement::MAX_HOSTS {
            wanting.pop_first();
        }
        wanting.insert(peer);
    }

    /// The credential that this process presents to `peer`, where `side` is this process's end of
    /// the exchange.
    pub(crate) fn credential(&self, side: Side, peer: PeerId) -> Credential {
        Credential::new(&self.key, self.ring.proof_by(side, self.me, peer))
    }

    /// Verifies the credential that `peer` has presented and returns its member. `side` is the
    /// peer's end of the exchange.
    fn identify(&self, shown: &Credential, side: Side, peer: PeerId) -> Option<MemberId> {
        shown.verify(self.ring.proof_by(side, peer, self.me))
    }

    fn rank_in(&self, roster: &Roster) -> Result<usize, DecreeError> {
        roster.authority.ranks.get(&self.member_id()).copied().ok_or(DecreeError::NotAdmin)
    }

    fn decree(&self, roster: &Roster, act: Act) -> Result<(), DecreeError> {
        let follows = roster.authority.decrees.clone();
        let decree = Statement::new(&self.ring, &self.key, Content::Decree { follows, act });
        if decree.to_bytes().len() > statement::MAX_LEN {
            return Err(DecreeError::TooMany);
        }
        // If the roster already has the most decrees allowed, the new decree is valid only if it
        // displaces a decree of a lower-ranking admin.
        let id = decree.id();
        self.merge(None, vec![decree.into()]);
        if self.roster().authority.decrees.contains(&id) {
            Ok(())
        } else {
            Err(DecreeError::TooMany)
        }
    }

    fn edit_profile(&self, edit: impl FnOnce(&mut Profile)) {
        let roster = self.roster();
        let before = roster.profile_of(self.member_id());
        let mut profile = before.cloned().unwrap_or_default();
        edit(&mut profile);
        if before != Some(&profile) {
            profile.sequence = profile.sequence.saturating_add(1);
            self.state(Content::Profile(profile));
        }
    }

    fn state(&self, content: Content) {
        self.merge(None, vec![Statement::new(&self.ring, &self.key, content).into()]);
    }

    fn merge(&self, trusted: Option<MemberId>, new: Vec<Arc<Statement>>) {
        self.roster.send_if_modified(|roster| {
            let next = roster.merged(&self.ring, trusted, new);
            let has_changed = next != **roster;
            if next.era() != roster.era() {
                tracing::debug!(members = next.members().count(), "a new epoch has begun");
            }
            *roster = Arc::new(next);
            has_changed
        });
    }
}
