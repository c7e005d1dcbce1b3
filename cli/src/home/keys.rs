//! The home's secrets. Each file holds one key as a checksummed word, so that damage is noticed.

use std::io;

use chordfs_chord::{Charter, Identity, Membership, PeerId, RingTag, group::MemberId, word};
use serde::{Serialize, de::DeserializeOwned};

use super::{Home, files::IfExists};
use crate::error::{Error, IoContext, Result};

/// The name of a key's file, and the kind of word that the file holds.
pub(super) type KeyFile = (&'static str, &'static str);

pub(super) const NODE: KeyFile = ("node.key", "node-key");
pub(super) const PUBLISHER: KeyFile = ("publisher.key", "publisher-key");
pub(super) const MEMBER: KeyFile = ("member.key", "member-key");
pub(super) const RING: KeyFile = ("ring.key", "ring-key");

impl Home {
    /// The identity of this home's node. The key is created on first use.
    pub(crate) fn node_identity(&self) -> Result<Identity> {
        self.identity(NODE)
    }

    /// The id of this home's node, if it has a key. Never creates the key.
    pub(crate) fn node_id(&self) -> Result<Option<PeerId>> {
        Ok(self.key(NODE)?.map(|secret| Identity::from_secret(secret).peer_id()))
    }

    /// The identity that signs this home's names and records. The key is created on first use.
    pub(crate) fn publisher(&self) -> Result<Identity> {
        self.identity(PUBLISHER)
    }

    /// Like [`publisher`](Self::publisher), but never creates the key.
    pub(crate) fn publisher_if_any(&self) -> Result<Option<Identity>> {
        Ok(self.key(PUBLISHER)?.map(Identity::from_secret))
    }

    /// The identity by which the other members know this home. The key is created on first use.
    pub(crate) fn member_key(&self) -> Result<Identity> {
        self.identity(MEMBER)
    }

    /// Like [`member_key`](Self::member_key), but never creates the key.
    pub(crate) fn member_key_if_any(&self) -> Result<Option<Identity>> {
        Ok(self.key(MEMBER)?.map(Identity::from_secret))
    }

    pub(crate) fn member_id(&self) -> Result<MemberId> {
        Ok(MemberId::of(&self.member_key()?))
    }

    pub(crate) fn membership(&self) -> Result<Option<Membership>> {
        self.key(RING)
    }

    /// The home's ring. If the home has no ring yet, this founds one.
    pub(crate) fn membership_or_found(&self) -> Result<Membership> {
        let founder = self.member_id()?;
        self.key_or_create(RING, || Membership::found(Charter::default(), founder))
    }

    /// Fails if moving to `ring` would cut this home off from members that it knows, or would
    /// expose the stored content of a private ring to another ring.
    pub(crate) fn check_may_join(&self, ring: &Membership) -> Result<()> {
        self.check_may_move(|own| own == ring)
    }

    /// Like `check_may_join`, for a ring of which only the tag is known so far.
    pub(crate) fn check_may_join_tag(&self, ring: RingTag) -> Result<()> {
        self.check_may_move(|own| own.tag() == ring)
    }

    fn check_may_move(&self, is_same: impl Fn(&Membership) -> bool) -> Result<()> {
        let is_alone = self.peers()?.hosts.is_empty();
        let must_stay = |own: Membership| !is_same(&own) && (own.charter().private || !is_alone);
        if self.membership()?.is_some_and(must_stay) {
            return Err(Error::OtherRing(self.path.clone()));
        }
        Ok(())
    }

    pub(crate) fn set_membership(&self, ring: &Membership) -> Result<()> {
        self.set_key(RING, ring)
    }

    pub(crate) fn set_publisher(&self, key: &Identity) -> Result<()> {
        self.set_key(PUBLISHER, &key.secret())
    }

    pub(super) fn set_member_key(&self, key: &Identity) -> Result<()> {
        self.set_key(MEMBER, &key.secret())
    }

    fn set_key(&self, (name, kind): KeyFile, key: &impl Serialize) -> Result<()> {
        self.write(name, (word::encode(kind, key) + "\n").as_bytes())
    }

    fn identity(&self, file: KeyFile) -> Result<Identity> {
        self.key_or_create(file, || Ok(Identity::generate()?.secret())).map(Identity::from_secret)
    }

    pub(super) fn key<T: DeserializeOwned>(&self, (name, kind): KeyFile) -> Result<Option<T>> {
        let key = self.read(name)?.map(|text| word::decode(kind, &String::from_utf8_lossy(&text)));
        key.transpose().map_err(|source| Error::DamagedKey { path: self.path.join(name), source })
    }

    /// Reads the key, or creates it with `make`. If two commands race to create the key, the first
    /// write wins and both return that key.
    fn key_or_create<T: Serialize + DeserializeOwned>(
        &self,
        file: KeyFile,
        make: impl FnOnce() -> io::Result<T>,
    ) -> Result<T> {
        if let Some(key) = self.key(file)? {
            return Ok(key);
        }
        self.create()?;
        let (name, kind) = file;
        let text = word::encode(kind, &make().map_err(Error::Randomness)?) + "\n";
        self.install(name, text.as_bytes(), IfExists::Keep)?;
        self.key(file)?.ok_or(io::ErrorKind::NotFound).cannot("read", &self.path.join(name))
    }
}
