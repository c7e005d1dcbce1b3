//! Situations that broke other Chord implementations, replayed step by step.
//!
//! Each host has one position and a successor list of two, and hosts are named by numbers in ring
//! order. The first five scenarios are Zave's counterexamples. Where the corrected protocol cannot
//! reach the state that she describes, the test forces that state and still requires the ring to
//! heal.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use chordfs_test_runtime::simulated_test;

use super::{Memory, RingNode, RingState};
use crate::{
    Config, Position, PositionIndex, Ring, Transport,
    routing::successors::Successors,
    sim::{Endpoint, Network, Snapshot, Violation},
};

/// Hosts whose upkeep is not running, so that the test decides every step.
struct Stage {
    network: Network,
    waiting: BTreeMap<u8, Arc<Endpoint>>,
    live: BTreeMap<u8, Arc<RingState>>,
    list_len: usize,
}

fn index() -> PositionIndex {
    0.try_into().unwrap()
}

impl Stage {
    /// A stable ring of `founders`, and machines for `others` to join from.
    async fn new(founders: &[u8], others: &[u8], list_len: usize) -> Self {
        let network = Network::new(1);
        let mut names = [founders, others].concat();
        let mut machines: Vec<_> = names.iter().map(|_| network.add_member()).collect();
        names.sort_unstable();
        machines.sort_by_key(|machine| index().id_for(machine.local().id()));
        let waiting = names.into_iter().zip(machines).collect();
        let mut stage = Self { network, waiting, live: BTreeMap::new(), list_len };
        let first = RingState::found(stage.ring_of(founders[0]), Memory::default());
        stage.live.insert(founders[0], first);
        for name in &founders[1..] {
            stage.join(*name, founders[0]).await;
            stage.stabilize_all(2 * founders.len()).await;
        }
        assert_eq!(stage.snapshot().check_ideal(list_len), Ok(()));
        stage
    }

    fn ring_of(&mut self, name: u8) -> Ring {
        let (successor_hosts, seed) = (self.list_len, Some(name.into()));
        let config =
            Config { positions: 1, choices: 1, successor_hosts, seed, ..Config::default() };
        Ring::new(self.waiting.remove(&name).unwrap(), config)
    }

    /// Runs only the join step, without notifying any other host.
    async fn join(&mut self, name: u8, through: u8) {
        let ring = self.ring_of(name);
        ring.enter(self.live[&through].host().addrs()).await.unwrap();
        self.live.insert(name, RingState::join(ring, Memory::default()).await.unwrap());
    }

    async fn stabilize(&self, names: &[u8]) {
        for name in names {
            self.live[name].stabilize(index()).await;
        }
    }

    async fn stabilize_all(&self, rounds: usize) {
        self.stabilize(&self.live.keys().copied().collect::<Vec<_>>().repeat(rounds)).await;
    }

    /// Stabilizes as published in 2001: the successor's predecessor is adopted without checking
    /// that it is alive.
    async fn stabilize_as_in_2001(&self, name: u8) {
        let (state, me) = (&self.live[&name], self.position(name));
        let successor = self.list(name)[0].clone();
        let theirs = state.ring.neighbours(&successor).await.unwrap().unwrap();
        let closer = theirs.predecessor.filter(|p| p.id().is_between(me.id(), successor.id()));
        if let Some(closer) = closer {
            let list = Successors { entries: vec![closer], wraps: false };
            state.table().vnode(index()).unwrap().set_successors(list);
        }
    }

    fn force_list(&self, name: u8, list: &[u8]) {
        let entries = list.iter().map(|name| self.position(*name)).collect();
        let mut table = self.live[&name].table();
        let vnode = table.vnode(index()).unwrap();
        vnode.set_successors(Successors { entries, wraps: false });
        vnode.copied_version = None;
    }

    fn fail(&mut self, names: &[u8]) {
        for name in names {
            self.network.crash(self.live.remove(name).unwrap().host().id());
        }
    }

    fn position(&self, name: u8) -> Position {
        self.live[&name].position(index())
    }

    fn list(&self, name: u8) -> Vec<Position> {
        self.live[&name].table().vnodes()[0].view().successors.entries.clone()
    }

    fn snapshot(&self) -> Snapshot {
        Snapshot::of_tables(self.live.values().map(|state| state.table()))
    }

    /// Runs the real upkeep tasks, and asserts that they produce an ideal ring.
    async fn must_heal(&self) {
        let _running: Vec<_> = self.live.values().cloned().map(RingNode::start).collect();
        tokio::time::sleep(Duration::from_secs(120)).await;
        assert_eq!(self.snapshot().check_ideal(self.list_len), Ok(()));
    }
}

#[simulated_test]
async fn a_joiner_outlives_the_only_host_it_knew() {
    let mut stage = Stage::new(&[5, 9, 22], &[7], 2).await;
    stage.join(7, 9).await;
    stage.fail(&[9]);
    assert_eq!(stage.snapshot().check_connected(), Ok(()));
    stage.must_heal().await;
}

async fn joiner_notifies_and_fails() -> Stage {
    let mut stage = Stage::new(&[6, 12, 30], &[10], 2).await;
    stage.join(10, 12).await;
    stage.stabilize(&[10]).await;
    stage.fail(&[10]);
    stage
}

#[simulated_test]
async fn a_dead_joiner_is_not_adopted() {
    let stage = joiner_notifies_and_fails().await;
    stage.stabilize(&[6]).await;
    assert_eq!(stage.list(6), [stage.position(12), stage.position(30)]);
    assert_eq!(stage.snapshot().check_connected(), Ok(()));
    stage.must_heal().await;
}

#[simulated_test]
async fn the_checker_catches_the_stabilize_rule_of_2001() {
    let stage = joiner_notifies_and_fails().await;
    stage.stabilize_as_in_2001(6).await;
    assert_eq!(
        stage.snapshot().check_connected(),
        Err(Violation::Stranded(stage.position(6).id()))
    );
}

#[simulated_test]
async fn a_ring_that_runs_out_of_order_is_put_right() {
    let mut stage = Stage::new(&[0, 18, 40], &[5, 21, 49], 2).await;
    for name in [5, 21, 49] {
        stage.join(name, 0).await;
        stage.stabilize(&[name]).await;
    }
    for (name, list) in [(0, [5, 40]), (18, [21, 0]), (40, [49, 18])] {
        stage.force_list(name, &list);
    }
    stage.fail(&[5, 21, 49]);
    assert_eq!(stage.snapshot().check_connected(), Err(Violation::Disordered(2)));
    stage.must_heal().await;
}

#[simulated_test]
async fn two_rings_of_one_find_each_other() {
    let mut stage = Stage::new(&[25, 60], &[19, 31], 2).await;
    for name in [31, 19] {
        stage.join(name, 25).await;
        stage.stabilize(&[name]).await;
    }
    stage.force_list(25, &[31, 25]);
    stage.force_list(60, &[19, 60]);
    stage.fail(&[19, 31]);
    assert_eq!(stage.snapshot().check_connected(), Err(Violation::SeveralRings(2)));
    stage.must_heal().await;
}

#[simulated_test]
async fn two_joiners_outlive_a_lone_founder() {
    for order in [[37, 62], [62, 37]] {
        let mut stage = Stage::new(&[48], &[37, 62], 2).await;
        for name in order {
            stage.join(name, 48).await;
        }
        // While they settle, the two joiners hear of each other. The real `RingNode::join` also
        // settles before it returns.
        for name in order {
            stage.live[&name].settle(index()).await;
        }
        stage.fail(&[48]);
        stage.must_heal().await;
    }
}

#[simulated_test]
async fn two_joins_into_one_gap_hand_over_every_key() {
    use crate::{Change, KeyRange};

    let mut stage = Stage::new(&[10, 50], &[20, 30], 2).await;
    let mut changes = super::Changes::new(stage.live[&50].clone());
    let range = |stage: &Stage, a, b| KeyRange::new(stage.position(a).id(), stage.position(b).id());
    while changes.next().await != Some(Change::Gained(range(&stage, 10, 50))) {}
    stage.join(20, 10).await;
    stage.join(30, 10).await;
    stage.stabilize(&[20, 30]).await;
    assert_eq!(changes.next().await, Some(Change::Lost(range(&stage, 10, 30))));
    stage.stabilize_all(3).await;
    assert_eq!(stage.live[&20].table().vnodes()[0].range(), Some(range(&stage, 10, 20)));
    assert_eq!(stage.live[&30].table().vnodes()[0].range(), Some(range(&stage, 20, 30)));
}

#[simulated_test]
async fn a_list_below_its_capacity_keeps_its_last_entry() {
    let stage = Stage::new(&[1, 2, 3], &[], 8).await;
    stage.stabilize_all(10).await;
    assert_eq!(stage.list(1), [stage.position(2), stage.position(3)]);
}

#[simulated_test]
async fn a_host_that_loses_its_whole_list_comes_back() {
    let mut stage = Stage::new(&[1, 2, 3, 4, 5, 6, 7], &[], 2).await;
    stage.fail(&[2, 3, 4]);
    assert_eq!(
        stage.snapshot().check_connected(),
        Err(Violation::Stranded(stage.position(1).id()))
    );
    stage.must_heal().await;
}
