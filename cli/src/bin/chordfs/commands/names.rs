//! The commands about names: `history`, `revert`, `names` and `search`.

use anyhow::Result;
use chordfs::{
    History, HistoryEntry, LabelStanding, ListedName, MirrorSeen, Progress, Restored, SearchHit,
    Target,
    files::{Printable, Subject},
    text::{date, size},
};
use serde_json::json;

use super::Context;
use crate::output::table;

pub async fn history(cx: &Context, target: &Target) -> Result<()> {
    let History { name, entries, mirrors, .. } = cx.client.history(target).await?;
    let (mut listed, mut rows) = (Vec::new(), Vec::new());
    for HistoryEntry { version, id, details, is_withdrawn, .. } in entries {
        let (time, bytes) = details.as_ref().map(|own| (own.time, own.bytes)).unzip();
        let message = details.and_then(|own| own.message);
        listed.push(json!({
            "version": version, "id": id.to_string(), "time": time, "bytes": bytes, "message": message,
            "withdrawn": is_withdrawn,
        }));
        let note = format!(
            "{}{}",
            if is_withdrawn { "(withdrawn) " } else { "" },
            message.unwrap_or_default()
        );
        rows.push([
            format!("@{version}"),
            id.to_string(),
            time.map_or("?".into(), date),
            bytes.map_or("?".into(), size),
            note,
        ]);
    }
    let mut fields = json!({ "name": name.to_string(), "versions": listed });
    mirrors.iter().for_each(|mirrors| fields["mirrors"] = json!(mirrors));
    cx.out.result(&fields, table(rows))?;
    match mirrors.as_deref() {
        None => {}
        Some([]) => cx.out.hint("No host that answers now mirrors this name."),
        Some(mirrors) => cx.out.hint(format!(
            "Mirrors on the hosts that answer now:\n{}",
            table(mirrors.iter().map(mirror_row))
        )),
    }
    Ok(())
}

fn mirror_row(mirror: &MirrorSeen) -> [String; 3] {
    let version = mirror.version.map_or("still fetching".into(), |number| format!("@{number}"));
    let part = if mirror.is_whole { "" } else { ", a part" };
    [
        format!("  {}", mirror.label.as_deref().unwrap_or("(no label)")),
        mirror.host.clone(),
        version + part,
    ]
}

pub async fn revert(cx: &Context, target: &Target, message: Option<&str>) -> Result<()> {
    let reverting = cx.client.revert(target, message);
    let Restored { version, from, is_same_content, id, .. } =
        cx.out.track("reverting", &Progress::default(), reverting).await?;
    cx.out.hint(match is_same_content {
        true => format!(
            "Version {version} has the content of version {from} already, so nothing has changed."
        ),
        false => format!(
            "The name now leads to version {version}, which has the content of version {from}."
        ),
    });
    if let Subject::Name { label, .. } = &target.subject
        && let Some(folder) = cx.client.watched_folder(label).await?
    {
        tracing::warn!(
            "{} is watched and stays as it is, so its next change replaces this version; to bring the folder back too, \
             `chordfs get {}@{from}` into another folder and copy what you need",
            Printable::path(&folder),
            Printable(label.as_str().as_bytes())
        );
    }
    cx.out
        .result(&json!({ "version": version, "id": id.to_string(), "from": from }), id.to_string())
}

pub async fn listed(cx: &Context, forget: Option<&str>) -> Result<()> {
    if let Some(label) = forget
        && !cx.client.forget_label(label).await?
    {
        tracing::warn!("this home has not known the label `{}`", Printable(label.as_bytes()));
    }
    let names = cx.client.names().await?;
    let fields = names.iter().map(|own| {
        json!({
            "label": own.label, "member_id": own.member_id, "name": own.name.label.as_str(),
            "publisher": own.name.publisher.to_string(), "link": own.link.to_string(), "version": own.version,
            "time": own.time, "bytes": own.bytes, "standing": own.standing,
        })
    });
    let row = |ListedName { label, standing, name, version, time, bytes, .. }: &ListedName| {
        let (title, note) = match (label, standing) {
            (Some(label), LabelStanding::Known) => {
                (format!("{label}:{}", name.label.as_str()), String::new())
            }
            (Some(label), LabelStanding::Changed) => {
                (name.to_string(), format!("not the `{label}` that this home knows"))
            }
            (Some(label), _) => (name.to_string(), format!("one of several called `{label}`")),
            (None, _) => (name.to_string(), String::new()),
        };
        [title, format!("@{version}"), date(*time), size(*bytes), note]
    };
    if names.is_empty() {
        cx.out.hint("No member lists a name. `chordfs publish --name NAME --listed` does.");
    }
    cx.out.result(&json!({ "names": fields.collect::<Vec<_>>() }), table(names.iter().map(row)))
}

pub async fn search(cx: &Context, words: &[String]) -> Result<()> {
    let found = cx.client.search(words).await?;
    let mut results = Vec::new();
    let mut rows = Vec::new();
    for SearchHit { listing, link, .. } in found.hits {
        let name = match &listing.version {
            Some((name, _)) => name.label.as_str().into(),
            None => Printable(&link.file_name).to_string(),
        };
        let signed = listing.version.map(|(name, version)| format!("{name}@{version}"));
        let id = listing.id.to_string();
        results.push(json!({ "id": id, "name": name, "size": listing.size, "link": link.to_string(), "signed_as": signed }));
        rows.push([id, size(listing.size), signed.unwrap_or(name)]);
    }
    if found.is_cut {
        cx.out.hint("These words are so common that the results were cut. Add a rarer one.");
    } else if rows.is_empty() {
        cx.out.hint("Nothing is published under all of these words.");
    }
    cx.out.result(&json!({ "results": results, "cut": found.is_cut }), table(rows))
}
