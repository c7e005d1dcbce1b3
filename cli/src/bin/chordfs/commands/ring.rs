//! The commands about the ring itself: `invite`, `join`, `ring` and `lookup`.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt};

use anyhow::{Result, bail};
use chordfs::{Addr, Invite, Member, chord::RingId};
use serde_json::json;

use super::Context;
use crate::{
    failure::usage,
    output::{count, table},
};

/// Parsed here and not by clap, which would repeat a mistyped secret on the terminal.
pub fn parse_invite(text: &str) -> Result<Invite> {
    text.parse::<Invite>().map_err(|error| usage(error.to_string()))
}

pub async fn invite(cx: &Context) -> Result<()> {
    let invite = cx.client.invite().await?;
    let addrs = invite.addrs.clone();
    let is_local = addrs.iter().all(Addr::is_loopback);
    let invite = invite.to_string();
    cx.out.result(&json!({ "invite": invite }), &invite)?;
    cx.out.hint(
        "Whoever has this can join and publish: `chordfs node --join INVITE`. Send it privately.",
    );
    if is_local {
        cx.out.hint("Its members listen on loopback, so it works on this machine only.");
    }
    warn_if_private("invite", &addrs);
    Ok(())
}

/// Loopback is left out, since nobody expects that to work from elsewhere.
pub fn warn_if_private(word: &str, addrs: &[Addr]) {
    if addrs.iter().all(Addr::is_private) && !addrs.iter().all(Addr::is_loopback) {
        tracing::warn!(
            "this {word} holds only private addresses, so it works only within this network. For friends \
             elsewhere, one member runs `chordfs node --port-map`, or forwards its port and gives --announce \
             PUBLIC_ADDRESS:PORT; then make a new {word}"
        );
    }
}

pub async fn join(cx: &Context, invite: &str) -> Result<()> {
    let invite = parse_invite(invite)?;
    let known_members = cx.client.join(&invite).await?;
    cx.out.hint(if cx.client.is_serving(&invite).await? {
        "This home's node is a member of that ring already."
    } else {
        "Joined. This home can publish; `chordfs node` makes it store a share and renew its leases."
    });
    cx.out.result(&json!({ "known_members": known_members }), "")
}

pub async fn walk(cx: &Context) -> Result<()> {
    let survey = cx.client.survey().await?;
    let members = Member::all_in(&survey);
    let is_consistent = survey.problems.is_empty();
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
    let found = cx.client.lookup(key.as_bytes()).await?;
    let position = RingId::of_key(key.as_bytes()).to_string();
    let rpcs = found.cost().path + found.cost().timeouts;
    let peer_id = found.owner().host().id().to_string();
    let successor = found.owner().id().to_string();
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
