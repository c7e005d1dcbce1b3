//! The signed order by which a member ends its own leases.

use chordfs_chord::{Identity, encode, group::MemberId};
use serde::{Deserialize, Serialize};

use crate::{item::Key, lease::Owner};

const SIGNING_PREFIX: &[u8] = b"chordfs release v1\0";

/// An order to end leases. It ends only leases of earlier generations, so it does no harm if it
/// arrives late or twice.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Release {
    member: MemberId,
    pub owner: Owner,
    pub generation: u32,
    /// The items whose leases end. Empty for an upload, whose leases end on all items.
    pub keys: Vec<Key>,
    signature: Vec<u8>,
}

impl Release {
    pub fn new(key: &Identity, owner: Owner, generation: u32, keys: Vec<Key>) -> Self {
        let member = MemberId::of(key);
        let unsigned = Self { member, owner, generation, keys, signature: Vec::new() };
        Self { signature: key.sign(&unsigned.signed()).into(), ..unsigned }
    }

    pub fn is_by_its_owner(&self) -> bool {
        self.owner.member == self.member.into()
            && self.member.has_signed(&self.signed(), &self.signature)
    }

    fn signed(&self) -> Vec<u8> {
        let hash = blake3::hash(&encode(&(self.owner, self.generation, &self.keys)));
        [SIGNING_PREFIX, hash.as_bytes()].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::BlockHash;

    #[test]
    fn only_its_owner_can_make_or_change_one() {
        let [key, other] = [1, 2].map(|number| Identity::from_secret([number; 32]));
        let owner = Owner::lasting(MemberId::of(&key).into(), 0);
        let by = |key| Release::new(key, owner, 1, Vec::new());
        assert!(by(&key).is_by_its_owner() && !by(&other).is_by_its_owner());
        assert!(!Release { generation: 2, ..by(&key) }.is_by_its_owner());
        assert!(
            !Release { keys: vec![Key::Block(BlockHash::of(b""))], ..by(&key) }.is_by_its_owner()
        );
    }
}
