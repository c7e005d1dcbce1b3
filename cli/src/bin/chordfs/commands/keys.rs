//! The commands that carry a home's keys to another machine: `token`, `backup` and `restore`.

use std::{env, io::stdin, path::Path};

use anyhow::{Context as _, Result};
use chordfs::{
    Addr, Kit, Progress, RestoreOptions, TOKEN_VARIABLE, blockstore::offload, files::Printable,
};
use serde_json::json;

use super::{
    Context,
    members::{listing, name, warn_if_private},
};
use crate::{args::Command, failure::usage, output::count};

/// Sets the home up from the token in the environment, if there is one and `command` needs a home.
pub async fn take_token(cx: &Context, command: &Command) -> Result<()> {
    let needs_no_home = matches!(
        command,
        Command::Hash(_)
            | Command::Send(_)
            | Command::Stop
            | Command::Pause { .. }
            | Command::Resume
            | Command::Demo { .. }
            | Command::Completions { .. }
            | Command::Man { .. }
            | Command::Restore { .. }
    );
    let Some(word) = env::var_os(TOKEN_VARIABLE).filter(|_| !needs_no_home) else { return Ok(()) };
    let word = word.to_string_lossy();
    if word.trim().is_empty() {
        // A job that lacks its secret would otherwise found a ring of its own, and report success.
        return match command {
            Command::Publish(_) | Command::Unpublish { .. } | Command::Revert { .. } => Err(usage(
                format!("{TOKEN_VARIABLE} is set, but empty; give it a token, or unset it"),
            )),
            _ => Ok(()),
        };
    }
    let take = async { cx.client.use_token(&word.parse()?).await };
    take.await.with_context(|| format!("cannot use {TOKEN_VARIABLE}"))
}

pub async fn token(cx: &Context, label: &str) -> Result<()> {
    let token = cx.client.token(label).await?;
    let word = token.reveal();
    cx.out.result(&json!({ "token": word }), &word)?;
    cx.out.hint(format!(
        "Put this into {TOKEN_VARIABLE}. It is shown only now. Whoever has it can read, replace and withdraw everything that \
         this home publishes, even if it is encrypted, so make tokens in a --home that publishes nothing else. An admin \
         ends it with `chordfs expel {}`.",
        Printable(label.trim().as_bytes())
    ));
    if token.addrs().iter().all(Addr::is_loopback) {
        cx.out.hint("The ring's hosts listen on loopback, so it works on this machine only.");
    }
    cx.out.hint(
        "It names only hosts that the ring has now, so make a new one once more have joined.",
    );
    warn_if_private("token", &token.addrs());
    Ok(())
}

pub async fn backup(cx: &Context, path: &Path, from: Option<&Path>) -> Result<()> {
    if path == Path::new("-") {
        return Err(usage(
            "a kit is written to a file, because it must be on disk before the ring hears of it",
        ));
    }
    let earlier = match from {
        Some(from) => Some(read_kit(from).await?),
        None => None,
    };
    let done =
        cx.out.track("backing up", &Progress::default(), cx.client.backup(path, earlier)).await?;
    cx.out.hint(format!(
        "Wrote {}. Whoever has it can take this home's place, so keep it secret, and away from this machine. It stays good for later publications.",
        Printable::path(path)
    ));
    if !done.has_recovery_key {
        tracing::warn!(
            "this kit restores the home but cannot use --lost, because only the first kit has the recovery key. Keep that kit, or give it to `chordfs backup --from`"
        );
    } else if !done.is_announced {
        tracing::warn!(
            "no other host knows this kit's recovery key yet. Hosts that run this release learn it when this home next reaches them"
        );
    }
    if !done.names_other_hosts {
        cx.out.hint("The kit names no host on another machine, so `restore` will need --peer. Run this command again once others have joined.");
    }
    cx.out.result(&done, "")
}

pub async fn restore(cx: &Context, path: &Path, is_lost: bool, force: bool) -> Result<()> {
    let (kit, mut options) = (read_kit(path).await?, RestoreOptions::default());
    (options.is_lost, options.force) = (is_lost, force);
    let progress = Progress::default();
    let restoring = cx.out.track("restoring", &progress, cx.client.restore(&kit, options));
    let (done, has_service) = super::running::without_node(cx, restoring).await?;
    let mut text = format!(
        "This home is {}{}, and has {}.",
        name(&done.member),
        if done.member.is_admin { ", an admin" } else { "" },
        count(done.publications as u64, "publication", "publications")
    );
    if is_lost {
        text += &format!(
            " The old machine can no longer act as this member. These are the members; have any whom you do not know expelled:\n{}",
            listing(&done.members)
        );
    }
    cx.out.result(&done, text)?;
    for host in &done.untold_hosts {
        tracing::warn!("{host} still lets the old machine in");
    }
    if !is_lost {
        cx.out.hint("This has put no machine out of the ring. If one was lost or stolen and is still in, run this again with --lost.");
    } else if done.is_secret_valid {
        tracing::warn!(
            "the old machine has the ring's secret, with which a thief can still read all that you publish, and can join as a new member; ask an admin to run `chordfs invite --reset`"
        );
    } else if done.member.is_admin {
        cx.out.hint("Every earlier invite is void.");
    }
    let renewal = if has_service { "The service renews" } else { "Start `chordfs node` to renew" };
    cx.out.hint(format!("{renewal} the publications. A kit holds no mirrors, no watches and no settings of the node."));
    Ok(())
}

async fn read_kit(path: &Path) -> Result<Kit> {
    let own = path.to_owned();
    let read = move || match own == Path::new("-") {
        true => Ok(Kit::read_from(stdin()).context("cannot read stdin")??),
        false => Ok(Kit::read(&own)?),
    };
    offload(read).await
}
