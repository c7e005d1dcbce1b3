//! The commands about the ring itself: `invite`, `join`, `ring` and `lookup`.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt};

use anyhow::{Result, bail};
use chordfs_chord::{Addr, Invite, RingId};
use serde_json::json;

use super::Context;
use crate::{
    access::{Access, blame_private_addrs, first_addrs},
    failure::Exit,
    node::{self, control, status::Member},
    output::{count, table},
};

pub fn invite(cx: &Context) -> Result<()> {
    let known = cx.home.peers()?;
    let members = std::iter::once(&known.addrs).chain(known.hosts.iter().map(|peer| &peer.addrs));
    let addrs = first_addrs(members.map(Vec::as_slice));
    let Some(membership) = cx.home.membership()?.filter(|_| !addrs.is_empty()) else {
        return Err(Exit::Unreachable
            .because("this home knows no member to join through; start `chordfs node` first"));
    };
    let is_local = addrs.iter().all(Addr::is_loopback);
    let invite = Invite { membership, addrs }.to_string();
    cx.out.result(&json!({ "invite": invite }), &invite)?;
    cx.out.hint(
        "Whoever has this can join and publish: `chordfs node --join INVITE`. Send it privately.",
    );
    if is_local {
        cx.out.hint("Its members listen on loopback, so it works on this machine only.");
    }
    Ok(())
}

pub async fn join(cx: &Context, invite: &str) -> Result<()> {
    let Invite { membership, addrs } = node::read_invite(&cx.home, invite)?;
    if control::is_running(&cx.home).await && cx.home.membership()?.as_ref() == Some(&membership) {
        cx.out.hint("This home's node is a member of that ring already.");
        return cx.out.result(&json!({ "known_members": cx.home.peers()?.hosts.len() }), "");
    }
    let _lock = cx.home.lock()?;
    let entries = [&cx.peers[..], &addrs].concat();
    let access = Access::through(Some(membership.clone()), &entries).await;
    let access = access.map_err(|error| blame_private_addrs(error, "invite", &entries))?;
    let mut known = cx.home.peers()?;
    known.set_hosts(&access.ring().locate(RingId::ZERO).await?.hosts());
    cx.home.set_membership(&membership)?;
    cx.home.save_peers(&known)?;
    if known.positions.is_empty() && cx.home.has_store() {
        tracing::warn!(
            "what this home published by itself reaches the ring only once `chordfs node` runs here, or it is published again"
        );
    }
    cx.out.hint("Joined. This home can publish; `chordfs node` makes it store a share and renew its leases.");
    cx.out.result(&json!({ "known_members": known.hosts.len() }), "")
}

pub async fn walk(cx: &Context) -> Result<()> {
    let access = Access::to_read(&cx.home, &cx.peers, None).await?;
    let survey = access.ring().survey().await?;
    let (members, is_consistent) = (Member::all_in(&survey), survey.problems.is_empty());
    let row = |member: &Member| {
        let addrs: Vec<_> = member.addrs.iter().map(Addr::to_string).collect();
        [member.peer_id.clone(), format!("{:5.1}%", member.share * 100.0), addrs.join(" ")]
    };
    let heading = ["PEER", " SHARE", "ADDRESSES"].map(String::from);
    let fields =
        json!({ "members": members, "consistent": is_consistent, "problems": survey.problems });
    let printed =
        cx.out.result(&fields, table([heading].into_iter().chain(members.iter().map(row))));
    if let Some(first) = survey.problems.first() {
        bail!("the ring is still healing: {first}");
    }
    cx.out.hint(format!(
        "{} in one consistent ring.",
        count(members.len() as u64, "member", "members")
    ));
    printed
}

pub async fn lookup(cx: &Context, key: &OsStr) -> Result<()> {
    let access = Access::to_read(&cx.home, &cx.peers, None).await?;
    let found = access.ring().lookup(key.as_bytes()).await?;
    let position = RingId::of_key(key.as_bytes()).to_string();
    let (owner, rpcs) = (found.owner(), found.cost().path + found.cost().timeouts);
    let (peer_id, successor) = (owner.host().id().to_string(), owner.id().to_string());
    let fields =
        json!({ "position": position, "successor": successor, "peer_id": peer_id, "rpcs": rpcs });
    let rows = [
        ("position", position),
        ("successor", successor),
        ("peer", peer_id),
        ("requests", rpcs.to_string()),
    ];
    cx.out.result(&fields, table(rows.map(|(name, value)| [name.into(), value])))
}
