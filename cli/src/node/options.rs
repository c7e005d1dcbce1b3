//! How a node is asked to start, and which ring that means.

use chordfs_chord::{Addr, Charter, Membership, group::Invitation};

use crate::{
    error::{Error, Result},
    home::{Home, Settings},
    text::invalid,
};

/// How to start a [`Node`](crate::Node). The default runs it as its home last did.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct NodeOptions {
    /// The ring to join. It is needed only the first time.
    pub invite: Option<Invitation>,
    /// Members to join through, before those of the invite.
    pub peers: Vec<Addr>,
    /// When founding a ring: how many hosts keep each block.
    pub replicas: Option<u8>,
    /// When founding a ring: whether only members may read.
    pub private: bool,
    /// These take the place of the home's settings, and are saved there once they have worked.
    pub settings: Settings,
    /// Whether to bind the port of the `http` setting, for the caller to serve.
    pub binds_http: bool,
}

impl NodeOptions {
    /// Listens for peers at `addr`, in place of port 7440 on every interface. It can be repeated.
    #[must_use]
    pub fn listen(mut self, addr: Addr) -> Self {
        self.settings.listen.push(addr);
        self
    }

    /// Joins the ring of `invite`.
    #[must_use]
    pub fn join(self, invite: Invitation) -> Self {
        Self { invite: Some(invite), ..self }
    }

    /// All the addresses that were given to join through.
    pub(super) fn entries(&self) -> Vec<Addr> {
        let invited = self.invite.iter().flat_map(Invitation::addrs);
        self.peers.iter().chain(invited).cloned().collect()
    }

    /// The ring that it is `invited` to, or that of the home, or a new one. It blocks.
    pub(super) fn choose_ring(
        &self,
        home: &Home,
        invited: Option<Membership>,
    ) -> Result<Membership> {
        let most = chordfs_blockstore::BlockClient::MAX_REPLICAS;
        if self.replicas.is_some_and(|replicas| !(1..=most).contains(&replicas)) {
            return Err(invalid(format!("a ring keeps from 1 to {most} copies")));
        }
        let present = invited.or(home.membership()?);
        let charter = present.as_ref().map(Membership::charter).unwrap_or_default();
        let wanted = Charter {
            replicas: self.replicas.unwrap_or(charter.replicas),
            private: self.private || charter.private,
        };
        // A ring that an offline publish made up has never been seen by anyone, and can be replaced.
        let known = home.peers()?;
        let is_founded =
            self.invite.is_some() || !known.positions.is_empty() || !known.hosts.is_empty();
        match present {
            Some(ring) if wanted == charter => Ok(ring),
            Some(_) if is_founded => Err(Error::CharterIsSettled(charter)),
            _ => Membership::found(wanted, home.member_id()?).map_err(Error::Randomness),
        }
    }
}
