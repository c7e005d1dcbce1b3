//! The commands about who belongs: `invite`, `join`, `members`, `expel`, `admin` and `trust`.

use std::io::{IsTerminal, stderr, stdin};

use anyhow::{Result, ensure};
use chordfs::{
    Addr, Epoch, EpochOptions, Invitation, MemberEntry, PeerId, blockstore::offload,
    files::Printable, text::size,
};
use serde_json::json;

use super::Context;
use crate::{
    args::{ExpelArgs, InviteArgs},
    failure::usage,
    output::{count, length_of, table, to_stderr},
};

/// Parses an invite. This is not left to clap, because clap's error would print a mistyped secret
/// on the terminal.
pub fn parse_invite(text: &str) -> Result<Invitation> {
    text.parse::<Invitation>().map_err(|error| usage(error.to_string()))
}

pub async fn invite(cx: &Context, args: InviteArgs) -> Result<()> {
    // Make an invite even when `--reset` will void it, so that an invalid `--expires` fails before
    // any invite is voided.
    let expires = args.expires.map(|time| time.confirmed("--expires"));
    let mut invitation = cx.client.invite(expires).await?;
    if args.reset {
        let mut options = EpochOptions::default();
        options.force = args.force;
        let epoch = cx.client.expel(&[], options).await?;
        cx.out.hint(format!("Every earlier invite is void. {}", remaining(&epoch)));
        warn_of_untold(&epoch);
        invitation = cx.client.invite(expires).await?;
    }
    let word = invitation.to_string();
    cx.out.result(&json!({ "invite": word }), &word)?;
    let limit = expires.map(|time| format!(", for {}", length_of(time)));
    cx.out.hint(format!(
        "Whoever has this can join and publish{}: `chordfs node --join INVITE`. Send it privately.",
        limit.unwrap_or_default()
    ));
    if invitation.addrs().iter().all(Addr::is_loopback) {
        cx.out.hint("Its members listen on loopback, so it works on this machine only.");
    }
    warn_if_private("invite", invitation.addrs());
    Ok(())
}

/// Warns if an invite or a link holds only private addresses. There is no warning if all of them
/// are loopback, because nobody expects loopback to work from another machine.
pub fn warn_if_private(word: &str, addrs: &[Addr]) {
    if addrs.iter().all(Addr::is_private) && !addrs.iter().all(Addr::is_loopback) {
        tracing::warn!(
            "this {word} holds only private addresses, so it works only within this network. For friends \
             elsewhere, one member runs `chordfs node --port-map`, or forwards its port and gives --announce \
             PUBLIC_ADDRESS:PORT; then make a new {word}"
        );
    }
}

pub async fn join(cx: &Context, invite: &str, label: Option<&str>) -> Result<()> {
    let invitation = parse_invite(invite)?;
    confirm_spreading(cx, &invitation).await?;
    let known_members = cx.client.join(&invitation, label).await?;
    cx.out.hint(if cx.client.is_serving(&invitation).await? {
        "This home's node is a member of that ring already."
    } else if cx.idle_app.as_ref().is_some_and(|app| app.is_service && !app.is_paused) {
        "Joined. The service is starting the node."
    } else {
        "Joined. This home can publish; `chordfs node` makes it store a share and renew its leases."
    });
    cx.out.result(&json!({ "known_members": known_members }), "")
}

/// Asks the user at the terminal to confirm if joining would spread the home's private content. A
/// script is not asked, and only gets a warning.
pub async fn confirm_spreading(cx: &Context, invitation: &Invitation) -> Result<()> {
    if !(stdin().is_terminal() && stderr().is_terminal()) {
        return Ok(());
    }
    let Some(warning) = cx.client.warning_before_joining(invitation).await? else { return Ok(()) };
    to_stderr(&format!("Careful: {warning}.\nJoin all the same? [y/N]"));
    let answer = offload(|| stdin().lines().next()).await.transpose()?.unwrap_or_default();
    ensure!(matches!(&*answer.trim().to_lowercase(), "y" | "yes"), "this home has not joined");
    Ok(())
}

pub async fn forget(cx: &Context, members: &[String]) -> Result<()> {
    let hosts: Vec<_> = cx.client.forget(members).await?.iter().map(PeerId::to_string).collect();
    let text = format!(
        "This home no longer waits for {}. A host that returns counts again.",
        hosts.join(", ")
    );
    cx.out.result(&json!({ "forgotten": hosts }), text)
}

pub async fn list(cx: &Context) -> Result<()> {
    let all = cx.client.members().await?;
    cx.out.result(&all, listing(&all.members))?;
    if all.unowned_bytes > 0 {
        cx.out.hint(format!(
            "{} is kept for no known member, as is everything that chordfs 0.1 stored.",
            size(all.unowned_bytes)
        ));
    }
    if !all.members.iter().any(|member| member.is_admin) {
        cx.out.hint("This ring has no admin yet. `chordfs trust MEMBER` on every host names one.");
    }
    Ok(())
}

pub async fn expel(cx: &Context, args: ExpelArgs) -> Result<()> {
    let mut options = EpochOptions::default();
    (options.release, options.force) = (args.release, args.force);
    let epoch = cx.client.expel(&args.members, options).await?;
    warn_of_untold(&epoch);
    if !epoch.sharing_publisher_key.is_empty() {
        let sharing: Vec<_> = epoch.sharing_publisher_key.iter().map(name).collect();
        cx.out.hint(format!(
            "What it published stays, because its publisher key is also that of {}. There, `chordfs list` shows it and `chordfs unpublish TARGET --now` removes it.",
            sharing.join(", ")
        ));
    }
    let names: Vec<_> = epoch.expelled.iter().map(name).collect();
    let text = format!(
        "Expelled {}. Every earlier invite is void. {}",
        names.join(", "),
        remaining(&epoch)
    );
    cx.out.result(&epoch, text)
}

pub async fn add_admin(cx: &Context, member: &str) -> Result<()> {
    let admin = cx.client.add_admin(member).await?;
    cx.out.result(&admin, format!("{} is an admin.", name(&admin)))
}

pub async fn trust(cx: &Context, member: &str) -> Result<()> {
    let admin = cx.client.trust(member).await?;
    cx.out.result(&admin, format!("This home takes {} for the first admin.", name(&admin)))
}

fn remaining(epoch: &Epoch) -> String {
    format!("These remain; expel any whom you do not know:\n{}", listing(&epoch.remaining))
}

fn warn_of_untold(epoch: &Epoch) {
    for host in &epoch.untold_hosts {
        tracing::warn!("{host} could not be told, and will hear it from the others if it can");
    }
}

pub fn name(member: &MemberEntry) -> String {
    match &member.label {
        Some(label) => format!("{} ({})", member.member_id, Printable(label.as_bytes())),
        None => member.member_id.clone(),
    }
}

/// Formats the members as a table. The label comes last, so that a member cannot choose a label
/// that imitates the other columns.
pub fn listing(members: &[MemberEntry]) -> String {
    let row = |member: &MemberEntry| {
        let notes = [
            member.is_this_home.then(|| "this home".into()),
            member.is_admin.then(|| "admin".into()),
            Some(count(member.hosts.len() as u64, "node", "nodes")),
            member.leased_bytes.map(|bytes| format!("takes {} in all copies", size(bytes))),
            member.invited_by.as_ref().map(|inviter| format!("invited by {inviter:.8}")),
        ];
        let notes: Vec<String> = notes.into_iter().flatten().collect();
        [member.member_id.clone(), notes.join(", "), member.label.clone().unwrap_or_default()]
    };
    let heading = ["MEMBER", "", "LABEL"].map(String::from);
    table([heading].into_iter().chain(members.iter().map(row)))
}
