//! Moving a member's label and rank to a new key, after the old key has been lost or stolen.

use std::sync::Arc;

use super::{
    DecreeError, Group, MemberId, Roster,
    statement::{Act, Content, MAX_LEN, MAX_MOVES, Statement},
    sync::{Request, ask},
};
use crate::{CallError, Host, Identity, PeerId, Transport, compat, types::membership::Side};

/// What one host knows about the recovery of a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pinned {
    /// The host runs a release that cannot move a member.
    OldRelease,
    /// The host knows no recovery key for the member.
    Nothing,
    /// The host has pinned this key.
    Key {
        /// The public half of the recovery key.
        key: PeerId,
        /// How often that key has moved the member.
        moves: u8,
    },
}

impl Group {
    /// Announces the public half of this member's recovery key. It has no effect on a roster that has
    /// pinned another.
    pub fn announce_recovery_key(&self, key: PeerId) {
        self.state(Content::RecoveryKey(key));
    }

    /// Asks `host` what it has pinned for the member whose first key is `origin`. The caller needs
    /// only the ring's secret, because its own key may have been replaced.
    ///
    /// # Errors
    /// Any error of a call.
    pub async fn pinned_at(
        &self,
        transport: &dyn Transport,
        host: &Host,
        origin: MemberId,
    ) -> Result<Pinned, CallError> {
        let request =
            Request::Lineage { credential: self.credential(Side::Dialer, host.id()), origin };
        let reply = match ask(transport, host, &request, Vec::new()).await {
            Err(error) if compat::cannot_move_members(&error) => return Ok(Pinned::OldRelease),
            reply => reply?,
        };
        let mut pinned = Pinned::Nothing;
        for said in reply.payloads.iter().filter_map(|bytes| Statement::verified(&self.ring, bytes))
        {
            match (said.content, &mut pinned) {
                (Content::RecoveryKey(key), _) if said.author == origin => {
                    pinned = Pinned::Key { key, moves: 0 }
                }
                (Content::Move(step), Pinned::Key { key, moves })
                    if (step.origin, step.recovery_key) == (origin, *key) =>
                {
                    *moves = step.number;
                }
                _ => {}
            }
        }
        Ok(pinned)
    }

    /// Moves this member to `successor`, and returns the roster that results. The present key ceases
    /// to be a member, and whatever it signs from now on is void. If the member is an admin, the
    /// successor also begins an epoch, because the present key's holder has the ring's secret.
    ///
    /// # Errors
    /// [`DecreeError::OtherRecoveryKey`] unless the roster has pinned `recovery`, and
    /// [`DecreeError::TooManyMoves`].
    pub fn move_to(
        &self,
        successor: &Identity,
        recovery: &Identity,
    ) -> Result<Arc<Roster>, DecreeError> {
        let (old, new) = (self.member_id(), MemberId::of(successor));
        let group =
            Self::new(self.ring.clone(), self.key.clone(), self.me, Roster::clone(&self.roster()));
        let roster = group.roster();
        let own = roster.get(old).ok_or(DecreeError::NoSuchMember(old))?;
        let (origin, moves) = roster.origin_of(old);
        if roster.recovery_key_of(old) != Some(recovery.peer_id()) {
            return Err(DecreeError::OtherRecoveryKey);
        }
        if moves >= MAX_MOVES {
            return Err(DecreeError::TooManyMoves);
        }
        if own.is_admin {
            // Release 0.2 knows no moves. This lets it follow the decrees of the new key all the same.
            group.decree(&roster, Act::Appoint(new))?;
        }
        let roster_to_endorse = group.roster();
        let is_own = |said: &Statement| roster.lineages.current(said.author) == old;
        let endorsed = roster_to_endorse.statements.iter().filter(|(_, said)| is_own(said));
        let content = Content::move_to(
            &self.ring,
            new,
            (origin, moves + 1),
            endorsed.map(|(id, _)| *id).collect(),
            recovery,
        );
        let statement = Statement::new(&self.ring, successor, content);
        if statement.to_bytes().len() > MAX_LEN {
            return Err(DecreeError::TooMany);
        }
        group.merge(None, vec![statement.into()]);
        let group = Self::new(
            self.ring.clone(),
            successor.clone(),
            self.me,
            Roster::clone(&group.roster()),
        );
        group.enrol();
        group.set_label(own.label.as_deref());
        if own.is_admin {
            group.begin_epoch([].into(), false)?;
        }
        Ok(group.roster())
    }
}
