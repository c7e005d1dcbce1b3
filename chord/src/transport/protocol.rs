//! Which version of the peer protocol a connection speaks, and what the peer on it can do.

/// A version of the peer protocol. Two peers speak the newest version that both know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    /// `/chordfs/1`. Each crate's `compat` module translates to and from it.
    V1,
    /// `/chordfs/2`, in which every field is explicit and every peer states its [`Capabilities`].
    V2,
}

/// The set of optional features that a peer supports.
///
/// A peer states its set in the hello of each stream. Capabilities that this release does not know
/// are kept and ignored, so a later release can add more without a new protocol version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Capabilities(pub(crate) u64);

impl Capabilities {
    /// The empty set.
    pub const NONE: Self = Self(0);
    /// The peer can call a host that [is relayed](crate::Host::is_relayed).
    pub const RELAYS: Self = Self(1);
    /// The peer reads frames whose payloads are compressed with zstd.
    pub(crate) const COMPRESSION: Self = Self(1 << 1);
    /// The peer reads payloads from the memory that it was handed when this very stream was opened.
    pub(crate) const SHARED_MEMORY: Self = Self(1 << 2);
    /// All that this release can do on every stream.
    pub(crate) const OWN: Self = Self::RELAYS.with(Self::COMPRESSION);

    pub(crate) const fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Whether this set has every member of `other`.
    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}
