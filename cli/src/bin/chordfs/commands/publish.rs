//! `publish` and `hash`.

use anyhow::Result;
use chordfs::{
    PublishOptions, Published,
    files::Printable,
    text::{date, size},
};
use serde_json::json;

use super::{Context, input, members::warn_if_private};
use crate::{
    args::{InputArgs, PublishArgs},
    output::{count, length_of},
};

pub async fn hash(cx: &Context, args: &InputArgs) -> Result<()> {
    let (input, options) = input::prepare(cx, args).await?;
    let progress = options.progress.clone();
    let packed = cx.out.track("hashing", &progress, cx.client.hash(input, options)).await?;
    input::sum_up_warnings();
    let id = packed.root.id.to_string();
    let fields = json!({ "id": id, "bytes": packed.totals.bytes, "files": packed.totals.files });
    cx.out.result(&fields, &id)
}

pub async fn publish(cx: &Context, args: PublishArgs) -> Result<()> {
    let (input, pack) = input::prepare(cx, &args.input).await?;
    let progress = pack.progress.clone();
    let mut options = PublishOptions::default();
    options.pack = pack;
    options.name = args.name;
    options.keywords = args.keywords;
    options.checksums = args.checksums;
    options.encrypt = args.encrypt;
    options.no_encrypt = args.no_encrypt;
    options.keeps_lease = args.lease.is_none();
    if let Some(lease) = &args.lease {
        options.lease = lease.confirmed("--lease");
        if lease.may_mean_months() {
            tracing::warn!(
                "--lease is {}, because `m` means minutes; months are `months`",
                length_of(options.lease)
            );
        }
    }
    let asked_lease = options.lease;
    options.min_copies = args.min_copies;
    options.reread = args.reread;
    options.keep = args.keep;
    options.parity = (args.parity || args.no_parity).then_some(args.parity);
    let published =
        cx.out.track("publishing", &progress, cx.client.publish(input, options)).await?;

    input::sum_up_warnings();
    print_result(cx, &published)?;
    if published.link.key.is_some() && !args.encrypt {
        cx.out.hint("This name is encrypted, so this version is too. --no-encrypt would publish it in plain text.");
    }
    if published.lease != asked_lease {
        cx.out.hint(format!(
            "This name has a lease of {}, so this version has too. --lease changes it.",
            length_of(published.lease)
        ));
    }
    warn_if_empty(&published, args.input.paths.iter().all(|path| input::is_stream(path)));
    warn_if_short(cx, &published);
    warn_if_private("link", &published.link.addrs);
    advise(cx, &published);
    Ok(())
}

fn print_result(cx: &Context, published: &Published) -> Result<()> {
    let id = published.id.to_string();
    let link = published.link.to_string();
    let mut fields = json!({
        "id": id,
        "link": link,
        "bytes": published.totals.bytes,
        "new_bytes": published.new_bytes,
        "files": published.totals.files,
        "copies": published.copies,
        "leased_until": published.leased_until,
    });
    if let Some((name, version)) = &published.version {
        fields["name"] = name.to_string().into();
        fields["version"] = (*version).into();
        fields["released_bytes"] = published.released_bytes.into();
        cx.out.hint(format!("Version {version} of {}", Printable(name.to_string().as_bytes())));
    }
    // Print the link for encrypted content, because the id is useless without the link's key.
    cx.out.result(&fields, if published.link.key.is_some() { link } else { id })
}

/// Warns if the published content is empty. The command that feeds the pipe may have failed, and
/// nothing else would tell the user.
fn warn_if_empty(published: &Published, is_stream: bool) {
    if !published.is_empty {
        return;
    }
    let what = match (is_stream, published.totals.bytes) {
        (true, 0) => "the input was empty",
        (false, 0) => "what was published is empty",
        _ => "the input is an archive that is empty, or nearly so",
    };
    match &published.version {
        Some((name, version)) => {
            let label = Printable(name.label.as_str().as_bytes());
            let way_back = format!(
                ". It does not count for --keep, and `chordfs unpublish {label}@{version}` takes the name back"
            );
            let way_back = if *version > 1 { &way_back[..] } else { "" };
            tracing::warn!("{what}, and the name `{label}` now leads to that{way_back}");
        }
        None if is_stream => tracing::warn!("{what}"),
        None => {}
    }
}

fn warn_if_short(cx: &Context, published: &Published) {
    let Published { wanted_copies: wanted, shortage, .. } = published;
    if published.copies >= *wanted || published.is_offline {
        return;
    }
    if shortage.is_empty() {
        cx.out.hint(format!(
            "The ring has too few live hosts for the {wanted} copies it wants. The rest are made when more join."
        ));
    } else {
        tracing::warn!(
            "some blocks have fewer than {wanted} copies ({shortage}); repair adds the rest when it can"
        );
    }
}

fn advise(cx: &Context, published: &Published) {
    cx.out.hint(format!(
        "Published {}, {} ({} new), in {}.",
        count(published.totals.files, "file", "files"),
        size(published.totals.bytes),
        size(published.new_bytes),
        count(published.copies, "copy", "copies"),
    ));
    cx.out.hint(format!(
        "It is kept at least until {}, and beyond that while a node with this publisher key runs.",
        date(published.leased_until)
    ));
    if published.released_bytes > 0 {
        cx.out.hint(format!(
            "Ended the leases on {} that nothing kept needs.",
            size(published.released_bytes)
        ));
    }
    if published.is_offline {
        cx.out.hint(
            "No node is running, so it is only in this home. `chordfs node` serves and spreads it.",
        );
        if published.link.addrs.is_empty() {
            cx.out.hint("Publish it again then, for a link that works on other machines.");
        }
    }
    cx.out.hint(format!("Fetch it with:\n  chordfs get {}", published.link));
}
