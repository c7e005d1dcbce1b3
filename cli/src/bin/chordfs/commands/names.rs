//! `history` and `search`.

use anyhow::Result;
use chordfs::{History, SearchHit, Target, files::Printable, text::size};
use serde_json::json;

use super::Context;
use crate::output::table;

pub async fn history(cx: &Context, target: &Target) -> Result<()> {
    let History { name, versions, .. } = cx.client.history(target).await?;
    let versions =
        || versions.iter().map(|version| (version.number(), version.root(None).id.to_string()));
    let listed: Vec<_> =
        versions().map(|(version, id)| json!({ "version": version, "id": id })).collect();
    let rows = versions().map(|(version, id)| [format!("@{version}"), id]);
    cx.out.result(&json!({ "name": name.to_string(), "versions": listed }), table(rows))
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
