//! The successor list: the positions that follow one position, with none left out.

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::{Host, PeerId, Position, PositionIndex, RingId};

/// Positions in clockwise order.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Successors {
    pub entries: Vec<Position>,
    /// Whether the list goes all the way round, so that it holds every other position.
    pub wraps: bool,
}

impl Successors {
    /// The most entries in a list. This limit matters when a few hosts have many positions each.
    pub const MAX_LEN: usize = 256;

    /// Builds the successor list of the position `me` from its `first` successor and `theirs`, that
    /// successor's own list.
    ///
    /// The list ends where it would pass `me`. Otherwise it ends only when it would span more than
    /// `hosts` hosts or exceed `MAX_LEN` entries.
    pub fn following(me: RingId, first: &Position, theirs: &Self, hosts: usize) -> Self {
        let mut list = Self { entries: Vec::new(), wraps: theirs.wraps };
        let mut spanned: Vec<PeerId> = Vec::new();
        let mut reach = RingId::ZERO;
        for position in std::iter::once(first).chain(&theirs.entries) {
            let distance = me.distance_to(position.id());
            if distance <= reach {
                list.wraps = true;
                break;
            }
            let is_new = !spanned.contains(&position.peer());
            if (is_new && spanned.len() >= hosts.max(1)) || list.entries.len() == Self::MAX_LEN {
                list.wraps = false;
                break;
            }
            if is_new {
                spanned.push(position.peer());
            }
            reach = distance;
            list.entries.push(position.clone());
        }
        list
    }

    pub fn first(&self) -> Option<&Position> {
        self.entries.first()
    }
}

/// The wire form of a list: the distinct hosts, the positions as pairs of host number and position
/// index, and `wraps`. Each host is sent once, however many of its positions the list holds.
type Packed<H> = (Vec<H>, Vec<(usize, PositionIndex)>, bool);

impl Serialize for Successors {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut packed: Packed<&Host> = (Vec::new(), Vec::new(), self.wraps);
        for position in &self.entries {
            let at = packed.0.iter().position(|host| host.id() == position.peer());
            packed.1.push((at.unwrap_or(packed.0.len()), position.index()));
            if at.is_none() {
                packed.0.push(position.host());
            }
        }
        packed.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Successors {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (hosts, positions, wraps) = Packed::<Host>::deserialize(deserializer)?;
        if positions.len() > Self::MAX_LEN {
            return Err(de::Error::custom("a successor list is too long"));
        }
        let entries = positions
            .into_iter()
            .map(|(at, index)| Some(Position::new(hosts.get(at)?.clone(), index)))
            .collect::<Option<_>>()
            .ok_or_else(|| de::Error::custom("a position has no host"))?;
        Ok(Self { entries, wraps })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::host::distinct_hosts;

    /// Four positions for each of `hosts` hosts, in ring order.
    fn ring(hosts: u8) -> Vec<Position> {
        let host = |n| Host::new(PeerId::from_public_key([n; 32]), Vec::new());
        let mut ring: Vec<_> = (0..hosts)
            .flat_map(|n| (0..4).map(move |i| Position::new(host(n), i.try_into().unwrap())))
            .collect();
        ring.sort_by_key(Position::id);
        ring
    }

    fn list_of_first(ring: &[Position], hosts: usize) -> Successors {
        let theirs = Successors { entries: [&ring[2..], &ring[..1]].concat(), wraps: true };
        Successors::following(ring[0].id(), &ring[1], &theirs, hosts)
    }

    #[test]
    fn a_short_list_is_cut_at_self_and_loses_nothing() {
        let ring = ring(3);
        assert_eq!(list_of_first(&ring, 16), Successors { entries: ring[1..].into(), wraps: true });
    }

    #[test]
    fn a_long_list_spans_distinct_hosts_without_gaps() {
        let ring = ring(9);
        let list = list_of_first(&ring, 6);
        assert_eq!(distinct_hosts(&list.entries).len(), 6);
        assert!(ring[1..].starts_with(&list.entries) && !list.wraps);
    }

    #[test]
    fn lists_survive_the_wire_and_false_positions_do_not() {
        let list = list_of_first(&ring(9), 6);
        let decode = |bytes: Vec<u8>| postcard::from_bytes::<Successors>(&bytes);
        assert_eq!(decode(postcard::to_stdvec(&list).unwrap()).unwrap(), list);
        for entry in [(0usize, PositionIndex::COUNT), (1, 0)] {
            let forged = (vec![list.entries[0].host()], vec![entry], false);
            assert!(decode(postcard::to_stdvec(&forged).unwrap()).is_err());
        }
    }
}
