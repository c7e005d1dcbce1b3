//! What a host takes on trust, and from whom.

use std::sync::Arc;

use bytes::Bytes;
use chordfs_chord::{Config, Memory, Message, RingNode, Transport, sim::Network};
use chordfs_test_runtime::simulated_test;

use super::{Server, Settings};
use crate::{
    BlockHash, Lease, MemoryDisk, SERVICE, Store,
    item::{Key, Kind},
    wire::{CALL_TIMEOUT, LeaseList, Request, Vouched},
};

#[simulated_test]
async fn only_a_caller_on_the_same_machine_may_say_what_a_block_hashes_to() {
    let network = Network::new(1);
    let (own, remote) = (network.add_member(), network.add_member());
    let node = Arc::new(RingNode::found(own.clone(), Config::default(), Memory::default()));
    let store = Store::in_memory(MemoryDisk::default(), 64 << 20).unwrap();
    let (_server, host) = (Server::start(node, store.clone(), Settings::default()), own.local());
    for (caller, data, is_believed) in [(remote, "from afar", false), (own, "from here", true)] {
        let (real, claimed) =
            (BlockHash::of(data.as_bytes()), BlockHash::of(&data.as_bytes()[1..]));
        let put =
            Request::Put { kinds: vec![Kind::Block], leases: LeaseList(vec![Lease::YEAR.into()]) };
        let request = Message::with_payloads(
            &(put, Vouched(vec![Key::Block(claimed)])),
            vec![Bytes::from(data)],
        );
        caller.call(&host, SERVICE, request, CALL_TIMEOUT).await.unwrap();
        let leases = store.leases_left(&[real, claimed].map(Key::Block)).unwrap();
        assert_eq!([leases[0].is_some(), leases[1].is_some()], [!is_believed, is_believed]);
        // A false hash does not outlast the first verifying read, such as that of scrubbing.
        assert_eq!(store.get(claimed).unwrap(), None);
        assert_eq!(store.leases_left(&[Key::Block(claimed)]).unwrap(), [None]);
    }
}
