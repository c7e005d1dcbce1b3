//! `history` and `search`.

use anyhow::Result;
use chordfs_fs_layer::{Link, Pointer, Printable, Subject, Target, Words};
use serde_json::json;

use super::Context;
use crate::{
    access::{Access, search_key},
    failure::Exit,
    output::{size, table},
    resolve::full_name,
};

pub async fn history(cx: &Context, target: &Target) -> Result<()> {
    let Subject::Name { publisher, label, .. } = &target.subject else {
        return Err(Exit::Usage.because("only a name has a history"));
    };
    let name = full_name(&cx.home, *publisher, label)?;
    let (access, resolver) = cx.reach(target).await?;
    let versions = access.files.history(&name, resolver.version(&name, None).await?).await?;
    let versions =
        || versions.iter().map(|version| (version.number(), version.root(None).id.to_string()));
    let listed: Vec<_> =
        versions().map(|(version, id)| json!({ "version": version, "id": id })).collect();
    let rows = versions().map(|(version, id)| [format!("@{version}"), id]);
    cx.out.result(&json!({ "name": name.to_string(), "versions": listed }), table(rows))
}

pub async fn search(cx: &Context, words: &[String]) -> Result<()> {
    let words = Words::new(words)?;
    let (access, ring) = Access::as_member(&cx.home, &cx.peers).await?;
    let found = access.files.search(&search_key(&ring), &words).await?;
    let (mut results, mut rows) = (Vec::new(), Vec::new());
    for listing in found.listings {
        let link = Link {
            pointer: Pointer::Id(listing.id),
            key: None,
            file_name: listing.file_name,
            is_executable: listing.is_executable,
            ring: ring.tag(),
            addrs: access.addrs_for(&cx.home, listing.id).await?,
        };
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
