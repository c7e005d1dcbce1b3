//! The ring as `chordfs ring` and the dashboard show it: the hosts that are present, the hosts that
//! are away, and the free space.

use std::collections::{BTreeMap, BTreeSet};

use chordfs_chord::{
    Addr, Host, PeerId, Ring, Survey,
    group::{Enrolled, Group},
};
use serde::Serialize;

use super::{room, status::Reach};
use crate::{
    clock::unix_time,
    compat,
    error::Result,
    home::Home,
    protocol::describe::{Answer, describe_all},
};

const MAX_VERSION_LEN: usize = 32;

/// What a walk round the ring found. A stranger gets only the hosts' ids, shares and addresses.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Overview {
    /// The hosts in the ring, in order of peer id.
    pub members: Vec<Member>,
    /// The members' hosts that are absent from the ring, except those that this home has forgotten.
    pub away: Vec<Away>,
    /// How many more bytes of large files can be published with all their copies, counting only the
    /// hosts that report their free space. The estimate errs on the low side.
    pub room_bytes: Option<u64>,
    /// Whether all neighbours answered and agreed.
    pub consistent: bool,
    /// A description of each case in which neighbours did not answer or did not agree.
    pub problems: Vec<String>,
    /// The walk itself.
    #[serde(skip)]
    pub survey: Survey,
}

/// A host in the ring.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Member {
    /// The host's peer id.
    pub peer_id: String,
    /// The id of the member who runs it.
    pub member_id: Option<String>,
    /// The label that this member chose. It may be any text.
    pub label: Option<String>,
    /// The fraction of all keys that the host owns.
    pub share: f64,
    /// How many virtual nodes it runs.
    pub positions: usize,
    /// How it is reached.
    pub reach: Reach,
    /// Where it is dialled.
    pub addrs: Vec<Addr>,
    /// The release that the host says it runs. It may be any text.
    pub version: Option<String>,
    /// The most disk space that its store may take, in bytes.
    pub quota: Option<u64>,
    /// The total size of the blocks in its store.
    pub stored_bytes: Option<u64>,
}

/// A member's host that is not in the ring now, and has not left it for good.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Away {
    /// The host's peer id.
    pub peer_id: String,
    /// The id of the member who runs it.
    pub member_id: String,
    /// The label that this member chose. It may be any text.
    pub label: Option<String>,
    /// When the host went away, in Unix seconds. `None` unless a host that saw it go is still
    /// present.
    pub since: Option<u64>,
}

impl Overview {
    /// Walks `ring`. Without a `group`, it makes none of the requests that only members may make.
    pub(crate) async fn of(ring: &Ring, group: Option<&Group>, home: &Home) -> Result<Self> {
        let survey = ring.survey().await?;
        let shares = survey.shares();
        let members = shares.iter().map(|share| Member {
            peer_id: share.host.id().to_string(),
            member_id: None,
            label: None,
            share: share.fraction,
            positions: share.positions,
            reach: if share.host.is_relayed() { Reach::Relayed } else { Reach::Direct },
            addrs: share.host.addrs().to_vec(),
            version: None,
            quota: None,
            stored_bytes: None,
        });
        let mut overview = Self {
            members: members.collect(),
            away: Vec::new(),
            room_bytes: None,
            consistent: survey.problems.is_empty(),
            problems: survey.problems.clone(),
            survey,
        };
        if let Some(group) = group {
            let hosts: Vec<_> = shares.into_iter().map(|share| share.host).collect();
            let (answers, _) = tokio::join!(
                describe_all(ring, &hosts),
                group.catch_up(&**ring.transport(), &hosts)
            );
            overview.add(group, &hosts, &answers, &home.run(Home::forgotten_hosts).await);
        }
        Ok(overview)
    }

    fn add(
        &mut self,
        group: &Group,
        hosts: &[Host],
        answers: &[Answer],
        forgotten: &BTreeSet<PeerId>,
    ) {
        let roster = group.roster();
        for ((member, host), answer) in self.members.iter_mut().zip(hosts).zip(answers) {
            let owner = roster.owner_of(host.id());
            member.member_id = owner.map(|owner| owner.id.to_string());
            member.label = owner.and_then(|owner| owner.label.clone());
            match answer {
                Answer::Described(said) => {
                    member.version = Some(said.version.chars().take(MAX_VERSION_LEN).collect());
                    (member.quota, member.stored_bytes) =
                        (Some(said.quota), Some(said.stored_bytes));
                }
                Answer::FirstRelease => member.version = Some(compat::FIRST_RELEASE.into()),
                Answer::Silent => {}
            }
        }
        let described = || answers.iter().filter_map(Answer::description);
        let away = |owner: &Enrolled, peer: PeerId| {
            let reports = described().flat_map(|said| &said.absent);
            let ago = reports.filter(|(absent, _)| *absent == peer).map(|(_, ago)| *ago).min();
            Away {
                peer_id: peer.to_string(),
                member_id: owner.id.to_string(),
                label: owner.label.clone(),
                since: ago.map(|ago| unix_time().as_secs().saturating_sub(ago)),
            }
        };
        for owner in roster.members() {
            let gone =
                owner.hosts.iter().filter(|peer| hosts.iter().all(|host| host.id() != **peer));
            self.away.extend(
                gone.filter(|peer| !forgotten.contains(peer)).map(|peer| away(owner, *peer)),
            );
        }
        let told = hosts
            .iter()
            .zip(answers)
            .filter_map(|(host, answer)| Some((host.id(), answer.description()?.free_bytes)));
        let (free, copies) = (
            BTreeMap::from_iter(told),
            usize::from(group.ring().charter().replicas).min(hosts.len()),
        );
        self.room_bytes =
            (free.len() >= copies).then(|| room::dependable(copies, &self.survey.positions, &free));
    }
}
