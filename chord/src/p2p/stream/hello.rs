//! The exchange of proofs with which every stream opens.
//!
//! A hello is a kind byte and 32 bytes, which are zero unless they hold a proof. A credential takes
//! 96 more bytes. In [`Protocol::V2`] the kind has its top bit set, and the sender's capabilities
//! follow as 8 bytes. The bit lets a listener recognize the protocol on the local socket too, where
//! streams have no protocol name.

use std::io;

use futures::{AsyncRead, AsyncWrite};

use super::{
    framed::{Framed, broken},
    lending::Sharing,
};
use crate::{
    CallError, Capabilities, PeerId, Protocol, Rejection, encode,
    group::{Credential, Standing},
    p2p::conn::local::Local,
    types::membership::Side,
};

const SHORT_LEN: usize = 33;
const V2_BIT: u8 = 0x80;

/// What each end says first.
#[derive(PartialEq)]
enum Hello {
    /// From the dialer, "I have no ring". From the listener, "you may read".
    Stranger,
    /// A proof of the ring's secret. It is held as a `blake3::Hash` because that type compares in
    /// constant time.
    Secret(blake3::Hash),
    /// From the listener: "this ring is private".
    Refusal,
    /// A proof signed with a member's key, which is required from the ring's first epoch on.
    Member(Credential),
    /// "This stream is for the roster alone."
    Roster,
}

/// What a listener lets a stream do.
#[derive(Clone, Copy)]
pub(crate) enum Access {
    Roster,
    Read,
    Member(Standing),
}

impl<S: AsyncRead + AsyncWrite + Unpin> Framed<S> {
    /// Sends the caller's hello to `peer`.
    pub async fn say_hello(&mut self, peer: PeerId) -> Result<(), CallError> {
        let by_key = self.local.group.as_ref().is_some_and(|group| group.shows_key_to(peer));
        let hello = self.local.hello(Side::Dialer, peer, by_key);
        self.write_hello(hello).await.map_err(broken)
    }

    /// Reads the answer to [`say_hello`](Self::say_hello), and returns the peer's standing if it
    /// has proved one. If this end is a member, it fails unless the peer is a member too.
    pub async fn hear_hello(&mut self, peer: PeerId) -> Result<Option<Standing>, CallError> {
        let (theirs, _) = self.read_hello().await.map_err(broken)?;
        match self.local.judge(&theirs, Side::Listener, peer) {
            None if self.local.membership.is_some() || theirs != Hello::Stranger => {
                Err(Rejection::NotMember.into())
            }
            standing => Ok(standing),
        }
    }

    /// Sends the hello that opens a stream for the roster alone, and reads the answer.
    pub async fn ask_for_roster(&mut self) -> Result<(), CallError> {
        self.write_hello(Hello::Roster).await.map_err(broken)?;
        let is_served = self.read_hello().await.map_err(broken)?.0 == Hello::Roster;
        is_served.then_some(()).ok_or(Rejection::Unavailable.into())
    }

    /// Reads the caller's hello and answers it. Returns `None` if the caller is refused. `note` is
    /// called with a member's standing before the answer is sent, so that the standing is recorded
    /// by the time the member learns that it is admitted.
    pub async fn greet(
        &mut self,
        peer: PeerId,
        note: impl FnOnce(Standing),
    ) -> io::Result<Option<(Access, Capabilities)>> {
        let (theirs, capabilities) = self.read_hello().await?;
        self.protocol = if capabilities.is_some() { Protocol::V2 } else { Protocol::V1 };
        let local = &self.local;
        let (access, greeting) = match local.judge(&theirs, Side::Dialer, peer) {
            Some(standing) => {
                note(standing);
                let by_key = standing != Standing::Secret;
                (Some(Access::Member(standing)), local.hello(Side::Listener, peer, by_key))
            }
            None if theirs == Hello::Roster && local.group.is_some() => {
                (Some(Access::Roster), Hello::Roster)
            }
            None if local.is_public() => (Some(Access::Read), Hello::Stranger),
            None => (None, Hello::Refusal),
        };
        self.write_hello(greeting).await.map(|()| Some((access?, capabilities.unwrap_or_default())))
    }

    async fn write_hello(&mut self, hello: Hello) -> io::Result<()> {
        let (kind, body) = match hello {
            Hello::Stranger => (0, vec![0; 32]),
            Hello::Secret(proof) => (1, proof.as_bytes().into()),
            Hello::Refusal => (2, vec![0; 32]),
            Hello::Member(credential) => (3, encode(&credential)),
            Hello::Roster => (4, vec![0; 32]),
        };
        let own = match self.sharing {
            Sharing::Borrows(_) => Capabilities::OWN.with(Capabilities::SHARED_MEMORY),
            _ => Capabilities::OWN,
        };
        let bytes = match self.protocol {
            Protocol::V1 => [&[kind][..], &body].concat(),
            Protocol::V2 => [&[kind | V2_BIT][..], &body, &own.0.to_be_bytes()].concat(),
        };
        self.write_and_flush(&bytes).await
    }

    /// Reads the peer's hello, and its capabilities if it speaks [`Protocol::V2`].
    async fn read_hello(&mut self) -> io::Result<(Hello, Option<Capabilities>)> {
        let mut start = [0; SHORT_LEN];
        self.read(&mut start).await?;
        let is_v2 = start[0] & V2_BIT != 0;
        start[0] &= !V2_BIT;
        let hello = match start {
            [0, ..] => Hello::Stranger,
            [1, proof @ ..] => Hello::Secret(proof.into()),
            [3, proof @ ..] => {
                let mut credential = [0; Credential::LEN];
                credential[..proof.len()].copy_from_slice(&proof);
                self.read(&mut credential[proof.len()..]).await?;
                postcard::from_bytes(&credential).map_or(Hello::Refusal, Hello::Member)
            }
            [4, ..] => Hello::Roster,
            _ => Hello::Refusal,
        };
        if !is_v2 {
            return Ok((hello, None));
        }
        let mut capabilities = [0; 8];
        self.read(&mut capabilities).await?;
        self.peer_capabilities = Capabilities(u64::from_be_bytes(capabilities));
        Ok((hello, Some(self.peer_capabilities)))
    }
}

impl Local {
    fn hello(&self, side: Side, peer: PeerId, by_key: bool) -> Hello {
        match (&self.group, &self.membership) {
            (Some(group), _) if by_key => Hello::Member(group.credential(side, peer)),
            (_, Some(ring)) => Hello::Secret(ring.proof_by(side, self.id, peer)),
            (_, None) => Hello::Stranger,
        }
    }

    /// The standing that the hello of `peer` proves, or `None` if the peer is not admitted as a
    /// member.
    fn judge(&self, theirs: &Hello, side: Side, peer: PeerId) -> Option<Standing> {
        let expected = self.membership.as_ref()?.proof_by(side, peer, self.id);
        let standing = match theirs {
            Hello::Secret(proof) if *proof == expected => Standing::Secret,
            Hello::Member(credential) => Standing::Member(credential.verify(expected)?),
            _ => return None,
        };
        self.admits(standing).then_some(standing)
    }
}
