//! `url`.

use anyhow::Result;
use chordfs::{Audience, ShortUrl, Target, text::date};
use serde_json::json;

use super::Context;
use crate::{
    args::{TypedTarget, UrlArgs},
    failure::usage,
    output::{count, table},
};

pub async fn run(cx: &Context, UrlArgs { target, expires, revoke }: UrlArgs) -> Result<()> {
    let Some(text) = target else { return list(cx).await };
    let target = async || -> Result<Target> {
        let typed = TypedTarget::parse(text.as_encoded_bytes())
            .map_err(|error| usage(error.to_string()))?;
        Ok(typed.resolve(&cx.client).await?)
    };
    if !revoke {
        return make(
            cx,
            cx.client
                .url(&target().await?, expires.map(|time| time.confirmed("--expires")))
                .await?,
        )
        .await;
    }
    let (url, before) = (text.to_string_lossy(), cx.client.urls().await?);
    let is_address = url.contains("://")
        || before.iter().any(|own| own.url.rsplit('/').next() == url.rsplit('/').next());
    let revoked = match is_address {
        true => cx.client.revoke_url(&url).await.map(|()| 1)?,
        false => cx.client.revoke_urls_of(&target().await?).await?,
    };
    cx.out.hint(format!(
        "Revoked {}. Whoever has downloaded the content keeps it.",
        count(revoked as u64, "address", "addresses")
    ));
    let after = cx.client.urls().await?;
    let is_gone = |own: &&ShortUrl| after.iter().all(|other| other.url != own.url);
    let subject = before.iter().find(is_gone).map(|own| &own.subject);
    if after.iter().any(|other| Some(&other.subject) == subject) {
        tracing::warn!("other addresses still open this content; `chordfs url` lists them");
    }
    cx.out.result(&json!({ "revoked": revoked }), "")
}

async fn make(cx: &Context, url: ShortUrl) -> Result<()> {
    cx.out.result(&url, &url.url)?;
    let end = url.expires.map_or("until `chordfs url --revoke ADDRESS`".into(), |end| {
        format!("until {}", date(end))
    });
    let is_following = url.subject.contains(':') && url.version.is_none();
    let later = if is_following { ", and its later versions," } else { "" };
    cx.out.hint(format!(
        "Whoever has this address can read {}{later} {end}, while this home's node runs.",
        url.title
    ));
    match url.audience {
        Audience::Machine => tracing::warn!(
            "it works only on this machine; `chordfs set http 0.0.0.0:7441` opens the gateway to others"
        ),
        Audience::Network => tracing::warn!(
            "it works only within this network; for others, forward the port or use a proxy, and give `chordfs set web-address URL`"
        ),
        _ => {}
    }
    if !cx.client.home().has_running_node().await {
        tracing::warn!("no node is running, so it works only once `chordfs node` runs");
    }
    Ok(())
}

async fn list(cx: &Context) -> Result<()> {
    let urls = cx.client.urls().await?;
    if urls.is_empty() {
        cx.out.hint("This home has no web address. `chordfs url TARGET` makes one.");
    }
    let row = |own: &ShortUrl| {
        let version = own.version.map(|number| format!("@{number}")).unwrap_or_default();
        [
            own.url.clone(),
            own.expires.map_or("until revoked".into(), |end| format!("until {}", date(end))),
            format!("{}{version}", own.title),
        ]
    };
    cx.out.result(&json!({ "urls": urls }), table(urls.iter().map(row)))
}
