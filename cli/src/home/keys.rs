//! The home's secrets. Each file holds one checksummed word, so damage is noticed.

use anyhow::{Context, Result};
use chordfs_chord::{Charter, Identity, Membership, word};
use serde::{Serialize, de::DeserializeOwned};

use super::Home;
use crate::failure::Exit;

pub const DEFAULT_CHARTER: Charter = Charter { replicas: 3, private: false };

/// A key's file, and the kind of word in it.
type KeyFile = (&'static str, &'static str);

const NODE: KeyFile = ("node.key", "node-key");
const PUBLISHER: KeyFile = ("publisher.key", "publisher-key");
const RING: KeyFile = ("ring.key", "ring-key");

impl Home {
    /// Who this home's node is.
    pub fn node_identity(&self) -> Result<Identity> {
        self.identity(NODE)
    }

    /// Who signs this home's names and records.
    pub fn publisher(&self) -> Result<Identity> {
        self.identity(PUBLISHER)
    }

    /// Like [`publisher`](Self::publisher), but it makes no key.
    pub fn publisher_if_any(&self) -> Result<Option<Identity>> {
        Ok(self.key(PUBLISHER)?.map(Identity::from_secret))
    }

    pub fn membership(&self) -> Result<Option<Membership>> {
        self.key(RING)
    }

    /// The home's ring, which is founded here if there is none.
    pub fn membership_or_found(&self) -> Result<Membership> {
        self.key_or_create(RING, || Membership::generate(DEFAULT_CHARTER))
    }

    /// Fails if moving to `ring` would cut this home off from members that it knows, or
    /// would show another ring what a private one stored.
    pub fn check_may_join(&self, ring: &Membership) -> Result<()> {
        let is_alone = self.peers()?.hosts.is_empty();
        if self
            .membership()?
            .is_some_and(|own| own != *ring && (own.charter().private || !is_alone))
        {
            return Err(Exit::Usage.because(format!(
                "the home {} belongs to another ring; give each ring a --home of its own",
                self.path.display()
            )));
        }
        Ok(())
    }

    pub fn set_membership(&self, ring: &Membership) -> Result<()> {
        self.write(RING.0, (word::encode(RING.1, ring) + "\n").as_bytes())
    }

    fn identity(&self, file: KeyFile) -> Result<Identity> {
        self.key_or_create(file, || Ok(Identity::generate()?.secret())).map(Identity::from_secret)
    }

    fn key<T: DeserializeOwned>(&self, (name, kind): KeyFile) -> Result<Option<T>> {
        let key = self.read(name)?.map(|text| word::decode(kind, &String::from_utf8_lossy(&text)));
        key.transpose().with_context(|| format!("cannot use {}", self.path.join(name).display()))
    }

    /// Of two commands that make a key at once, both end up with the same.
    fn key_or_create<T: Serialize + DeserializeOwned>(
        &self,
        file: KeyFile,
        make: impl FnOnce() -> std::io::Result<T>,
    ) -> Result<T> {
        if let Some(key) = self.key(file)? {
            return Ok(key);
        }
        self.create()?;
        self.install(file.0, (word::encode(file.1, &make()?) + "\n").as_bytes(), false)?;
        self.key(file)?.with_context(|| format!("{} has vanished", file.0))
    }
}
