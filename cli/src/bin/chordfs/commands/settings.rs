//! `set`.

use anyhow::Result;
use chordfs::{Effect, Progress, app};
use serde_json::json;

use super::Context;
use crate::{args::SetArgs, failure::usage, output::table};

pub async fn run(cx: &Context, SetArgs { key, values, default }: SetArgs) -> Result<()> {
    let Some(key) = key else {
        let all = cx.client.settings().await?.as_written();
        let shown = |values: &[String]| {
            if values.is_empty() { "(default)".into() } else { values.join(" ") }
        };
        return cx.out.result(
            &json!({ "settings": all }),
            table(all.iter().map(|(name, values)| [name.clone(), shown(values)])),
        );
    };
    if values.is_empty() && !default {
        return Err(usage("give a value, or --default; `chordfs set` alone lists the settings"));
    }
    let name = key.trim_start_matches('-').replace('_', "-");
    let values = match &*name {
        "http-open" => values.iter().flat_map(|areas| areas.split(',')).map(Into::into).collect(),
        _ => values,
    };
    let effect = cx
        .out
        .track("setting", &Progress::default(), app::set(cx.client.home(), &name, &values))
        .await?;
    match effect {
        Effect::Now => cx.out.hint("Saved, and the running node uses it."),
        Effect::AtStart if name == "label" => cx.out.hint(
            "Saved. No node is running, so members see it once this home joins, publishes or runs a node.",
        ),
        Effect::AtStart => cx.out.hint("Saved. No node is running; the next one will use it."),
        _ => tracing::warn!(
            "saved, but the running node keeps the old value until it is started again"
        ),
    }
    let readings = cx.client.settings().await?.readings().into_iter();
    readings.filter(|reading| reading.starts_with(&name)).for_each(|reading| cx.out.hint(reading));
    cx.out.result(&json!({ "effect": effect }), "")
}
