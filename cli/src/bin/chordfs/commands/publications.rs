//! The commands about what this home keeps alive: `list` and `unpublish`.

use anyhow::Result;
use chordfs::{ListEntry, ListKind, Progress, Restored, Target, UnpublishOptions, text::size};
use serde_json::json;

use super::Context;
use crate::output::{count, table};

pub async fn list(cx: &Context) -> Result<()> {
    let entries = cx.client.list().await?;
    if entries.is_empty() {
        cx.out.hint("This home publishes and mirrors nothing.");
    }
    let item = |entry: &ListEntry| {
        let mut fields = json!(entry);
        fields["link"] = entry.full_link().to_string().into();
        fields
    };
    cx.out.result(
        &json!({ "items": Vec::from_iter(entries.iter().map(item)) }),
        table(entries.iter().map(row)),
    )
}

fn row(entry: &ListEntry) -> [String; 4] {
    let is_mirror = entry.kind == ListKind::Mirrored;
    let title = match (&entry.name, &entry.part) {
        (Some(name), _) if is_mirror => name,
        (_, Some(_)) => "…",
        _ => &entry.title,
    };
    let version = entry.version.map(|version| format!("@{version}")).unwrap_or_default();
    let part = entry.part.as_ref().map(|part| format!("/{part}")).unwrap_or_default();
    let to = entry.to.as_ref().map(|to| format!(" -> {to}")).unwrap_or_default();
    let watched = entry.watched.as_ref().map(|folder| format!(" <- {folder}")).unwrap_or_default();
    let listed = if entry.is_listed { " (listed)" } else { "" };
    [
        if is_mirror { "mirrored" } else { "published" }.into(),
        entry.id.clone().unwrap_or("(not yet fetched)".into()),
        entry.bytes.map_or("?".into(), size),
        format!(
            "{title}{version}{part}{to}{watched}{listed}{}",
            if entry.is_in_conflict { " (in conflict)" } else { "" }
        ),
    ]
}

pub async fn unpublish(cx: &Context, target: &Target, now: bool) -> Result<()> {
    let mut options = UnpublishOptions::default();
    options.now = now;
    let done = cx
        .out
        .track("withdrawing", &Progress::default(), cx.client.withdraw(target, options))
        .await?;
    let mut fields = json!({ "unpublished": done.publications, "restored": done.restored });
    if now {
        fields["released_bytes"] = done.released_bytes.into();
        cx.out.hint(format!(
"Ended the leases on {}. Hosts drop what nobody else wants, at `gc` or when they need the room.",
size(done.released_bytes)
));
    } else {
        cx.out.hint(format!(
"Stopped renewing {}. This erases nothing: hosts serve their copies until the lease ends and they need the room. --now ends the lease.",
count(done.publications as u64, "publication", "publications")
));
    }
    if done.revoked_urls > 0 {
        cx.out.hint(format!(
            "Revoked {} of it.",
            count(done.revoked_urls as u64, "web address", "web addresses")
        ));
    }
    if done.was_watched {
        cx.out.hint("Its folder is no longer watched.");
    }
    if done.has_missed_hosts {
        cx.out.hint(
            "Hosts that did not answer are told again later. Hosts that run chordfs 0.1 keep the content until its lease ends.",
        );
    }
    if let Some(Restored { from, is_same_content: true, .. }) = done.restored {
        cx.out.hint(format!("The name still leads to the same content, because version {from} has it too. Unpublish that one as well to go further back."));
    } else if let Some(Restored { version, from, .. }) = done.restored {
        cx.out.hint(format!(
            "The name now leads to version {version}, which has the same content as version {from}."
        ));
    } else if done.was_last_version {
        cx.out.hint("No version of that name is kept any more, so there is none to go back to. Its links and its mirrors still give this one. To change that, publish another, or `chordfs revert` to a version in the history that hosts still have.");
    }
    cx.out.result(&fields, "")
}
