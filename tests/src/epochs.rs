//! Fault schedules in which two admins expel members and reset invites. Each admin knows only the
//! part of the roster that has reached it.
//!
//! Expelled hosts keep running and keep calling the others. In the end the remaining hosts must
//! form one perfect ring with one roster, in which every expulsion is in force.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use chordfs_chord::{
    CallError, Charter, Config, Identity, Membership, Message, PeerId, Rejection, RingNode,
    Service, Transport,
    group::{Group, MemberId, Roster},
    sim::Conditions,
};
use tokio::{task::JoinSet, time::sleep};

use crate::cluster::Cluster;

const ADMINS: usize = 2;
const HEAL_WITHIN: Duration = Duration::from_secs(600);
/// Longer than gossip takes to go round a healed ring.
const GOSSIP_TIME: Duration = Duration::from_secs(60);
const SHORT_TIME: Duration = Duration::from_secs(5);

struct Member {
    host: PeerId,
    group: Arc<Group>,
    /// The member's gossip task. The set is empty while the member's host is down.
    gossip: JoinSet<()>,
}

struct Schedule {
    cluster: Cluster,
    rng: fastrand::Rng,
    /// All members, with the admins first.
    members: Vec<Member>,
    expelled: BTreeSet<MemberId>,
}

/// Runs the schedule generated from `seed`, and returns how many members were expelled.
pub fn run(seed: u64) -> Result<usize> {
    let schedule = async {
        let mut schedule = Schedule::start(seed).await?;
        for _ in 0..schedule.rng.usize(4..24) {
            schedule.step().await?;
            sleep(Duration::from_millis([0, 500, 5_000, 40_000][schedule.rng.usize(..4)])).await;
        }
        schedule.finish().await
    };
    crate::simulate(schedule)
        .with_context(|| format!("replay with `sim epochs --seed {seed} --runs 1`"))
}

impl Member {
    fn run(&mut self, node: Arc<RingNode>) {
        let group = self.group.clone();
        self.gossip.spawn(async move { match group.gossip(&node).await {} });
    }
}

impl Schedule {
    async fn start(seed: u64) -> Result<Self> {
        let (mut rng, mut config) = (fastrand::Rng::with_seed(seed), Config::default());
        (config.positions, config.choices) = ([1, 2][rng.usize(..2)], 4);
        let count = rng.usize(4..12);
        let mut new_key = || Identity::from_secret(std::array::from_fn(|_| rng.u8(..)));
        let keys: Vec<_> = (0..count).map(|_| (new_key(), new_key())).collect();
        let ring = Membership::found(Charter::default(), MemberId::of(&keys[0].0))?;
        let (cluster, mut members) = (Cluster::new(seed, config), Vec::new());
        for (key, host) in keys {
            let group = Group::new(ring.clone(), key, host.peer_id(), Roster::default());
            group.add_host(&host);
            let node = cluster.join_on(cluster.network.add_in_group(&host, group.clone())).await?;
            members.push(Member { host: host.peer_id(), group, gossip: JoinSet::new() });
            members.last_mut().context("a member")?.run(node);
        }
        cluster.network.set_conditions(Conditions::WIDE_AREA);
        sleep(GOSSIP_TIME).await;
        members[0].group.appoint(members[1].group.member_id())?;
        sleep(SHORT_TIME).await;
        Ok(Self { cluster, rng, members, expelled: BTreeSet::new() })
    }

    async fn step(&mut self) -> Result<()> {
        let peers = self.cluster.shuffled_peers();
        let (some, rest) = peers.split_at(self.rng.usize(..=peers.len()));
        let (network, anyone) = (&self.cluster.network, self.rng.usize(..self.members.len()));
        match self.rng.u8(..10) {
            0 | 1 => {
                self.members[anyone].gossip = JoinSet::new();
                self.cluster.crash(self.members[anyone].host);
            }
            2 => self.restart_all().await,
            3 | 4 => network.partition(some, rest),
            5 => network.heal(),
            6 => network
                .set_conditions(Conditions { loss: self.rng.f64() * 0.2, ..Conditions::WIDE_AREA }),
            _ => {
                let admin = &self.members[self.rng.usize(..ADMINS)].group;
                let target = self.members[anyone].group.member_id();
                let is_expellable = anyone >= ADMINS && admin.roster().admits(target);
                let targets = BTreeSet::from_iter(is_expellable.then_some(target));
                self.expelled.extend(&targets);
                admin.begin_epoch(targets, false)?;
            }
        }
        Ok(())
    }

    /// Restarts every crashed host. The hosts do not update their rosters first, so the first host
    /// that they meet may be an expelled one.
    async fn restart_all(&mut self) {
        for member in &mut self.members {
            if let Some(node) = self.cluster.restart(member.host).await {
                member.run(node);
            }
        }
    }

    async fn finish(mut self) -> Result<usize> {
        self.cluster.network.heal();
        self.cluster.network.set_conditions(Conditions::WIDE_AREA);
        self.restart_all().await;
        let (out, kept): (Vec<_>, Vec<_>) = self
            .members
            .iter()
            .partition(|member| self.expelled.contains(&member.group.member_id()));
        let is_kept =
            |node: &Arc<RingNode>| kept.iter().any(|member| member.host == node.host().id());
        let (ring, outcasts): (Vec<_>, Vec<_>) =
            self.cluster.nodes().into_iter().partition(is_kept);
        self.cluster.converge_among(&ring, HEAL_WITHIN).await?;
        sleep(GOSSIP_TIME).await;
        self.cluster.converge_among(&ring, SHORT_TIME).await?;

        let roster = kept[0].group.roster();
        ensure!(kept.iter().all(|member| member.group.roster() == roster), "rosters differ");
        ensure!(roster.members().count() == kept.len(), "a member was lost or let back in");
        ensure!(
            out.iter().all(|member| roster.has_expelled_host(member.host)),
            "an expulsion was lost"
        );
        let mut callers: Vec<_> =
            outcasts.iter().map(|node| node.ring().transport().clone()).collect();
        if roster.has_epoch() {
            // Also try a caller with a new key and the ring's secret, which expelled members still
            // know.
            callers.push(self.cluster.network.add_member() as Arc<dyn Transport>);
        }
        for (caller, node) in
            callers.iter().flat_map(|caller| ring.iter().map(move |node| (caller, node)))
        {
            let reply = caller.call(node.host(), Service(0), Message::new(&()), SHORT_TIME).await;
            ensure!(
                reply.err() == Some(CallError::Rejected(Rejection::NotMember)),
                "an outcast is heard"
            );
        }
        Ok(out.len())
    }
}
