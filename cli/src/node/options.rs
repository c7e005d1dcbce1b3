//! The options for starting a node, and the choice of ring that follows from them.

use chordfs_chord::{Addr, Charter, Membership, group::Invitation};

use crate::{
    error::{Error, Result},
    home::{Home, Settings},
    text::invalid,
};

/// How to start a [`Node`](crate::Node). By default the node runs with the ring and the settings
/// that its home has saved.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct NodeOptions {
    /// The ring to join. It is needed only the first time.
    pub invite: Option<Invitation>,
    /// Members to join through. They are tried before the members that the invite names.
    pub peers: Vec<Addr>,
    /// When founding a ring: how many hosts keep each block.
    pub replicas: Option<u8>,
    /// When founding a ring: whether only members may read.
    pub private: bool,
    /// Settings that override the home's settings. They are saved in the home once the node has
    /// started with them.
    pub settings: Settings,
    /// Whether to bind the port of the `http` setting, for the caller to serve.
    pub binds_http: bool,
}

impl NodeOptions {
    /// Listens for peers at `addr`, in place of the default port on every interface. It can be repeated.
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

    /// The ring to run in: the `invited` ring, or else the home's ring, or else a newly founded
    /// ring. Blocks on disk I/O.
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
        // A ring that an offline publish created can still be replaced, because no other host has
        // ever seen it.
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
