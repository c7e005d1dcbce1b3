//! `send`.

use anyhow::{Result, bail};
use chordfs::{Addr, Error, Offer, SendOptions, text::size};
use qrcode::{EcLevel, QrCode, render::unicode::Dense1x2};
use serde_json::json;

use super::{Context, input};
use crate::{args::SendArgs, failure::usage, interrupt::stop_signal, output::count};

pub async fn run(cx: &Context, args: SendArgs) -> Result<()> {
    if args.input.live {
        return Err(usage("a file that is being appended to cannot be sent; send a copy of it"));
    }
    let mut options = SendOptions::default();
    let port_map = Vec::from_iter(args.port_map.then(|| "on".to_owned()));
    let given = [
        ("listen", &args.listen[..]),
        ("announce", &args.announce),
        ("limit-up", args.limit_up.as_slice()),
        ("port-map", &port_map),
    ];
    for (name, values) in given {
        values.iter().try_for_each(|value| options.settings.set(name, value).map(drop))?;
    }
    let input;
    (input, options.pack) = input::prepare(cx, &args.input).await?;
    let reading = options.pack.progress.clone();
    let offer = cx.out.track("reading", &reading, cx.client.send(input, options)).await?;
    input::sum_up_warnings();
    let stop = stop_signal()?;
    announce(cx, &offer, args.port_map)?;
    let progress = offer.progress.clone();
    match cx.out.track("sending", &progress, offer.deliver(stop)).await {
        Err(Error::SendingStopped) => {
            bail!("stopped before everything had arrived; the link no longer works")
        }
        delivered => delivered?,
    }
    cx.out.hint("Everything has arrived.");
    Ok(())
}

fn announce(cx: &Context, offer: &Offer, has_asked_router: bool) -> Result<()> {
    let (link, totals) = (offer.link.to_string(), offer.totals);
    let is_only_local = offer.link.addrs.iter().all(Addr::is_private);
    let is_only_ipv6 = offer.link.addrs.iter().all(|addr| addr.is_private() || addr.is_ipv6());
    if totals.files == 0 {
        tracing::warn!("there is no file in it");
    }
    if let Some(error) = &offer.port_map_error {
        tracing::warn!("--port-map has no effect: {error}");
    }
    let remedy = match has_asked_router {
        true => "join a ring whose relays can pass the friend on",
        false => "add --port-map",
    };
    if offer.link.addrs.iter().all(Addr::is_loopback) {
        tracing::warn!("this listens on loopback only, so no other machine can fetch it");
    } else if is_only_local {
        tracing::warn!(
            "only a friend on this same network can fetch this. For anyone else, {remedy}"
        );
    } else if is_only_ipv6 {
        tracing::warn!(
            "a friend on another network can fetch this only over IPv6, which most routers block. If that fails, {remedy}"
        );
    }
    let fields = json!({ "link": link, "bytes": totals.bytes, "files": totals.files, "is_only_local": is_only_local });
    cx.out.result(&fields, &link)?;
    if let Some(code) = qr_code(&link).filter(|_| cx.out.shows_progress()) {
        cx.out.hint(code);
    }
    cx.out.hint(format!(
        "Offering {}, {}. Keep this running while your friend runs `chordfs get LINK`. Whoever has the link can fetch it.",
        count(totals.files, "file", "files"),
        size(totals.bytes)
    ));
    Ok(())
}

fn qr_code(link: &str) -> Option<String> {
    // Capital letters take a third less room in a QR code, and a link is accepted in either case.
    let code = QrCode::with_error_correction_level(link.to_uppercase(), EcLevel::L).ok()?;
    // Black on white is set for each line, because a scanner needs that whatever the terminal's colours.
    let lines = code.render::<Dense1x2>().build();
    Some(Vec::from_iter(lines.lines().map(|line| format!("\x1b[30;107m{line}\x1b[0m"))).join("\n"))
}
