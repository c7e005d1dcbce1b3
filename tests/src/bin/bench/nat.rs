//! Hosts behind routers, in namespaces.

use std::{
    io::Read,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use chordfs_tests::{
    cmd,
    lab::{Lab, until},
    namespaces::{Internet, Nat},
};

use crate::measure::{MIB, discard_copy, row, timed};

const MBIT: u32 = 100;

pub fn all() -> Result<()> {
    let direct = transfer(None)?;
    for (work, nat, least) in [("punched", Nat::Cone, 90.0), ("relayed", Nat::Symmetric, 80.0)] {
        let percent = direct / transfer(Some(nat))? * 100.0;
        row(
            &format!("get 256 MiB, {work}, at {MBIT} Mbit/s"),
            format!("{percent:.0}% of the speed of a direct get ({direct:.1} s)"),
            &format!("≥ {least}%"),
            percent >= least,
        );
    }
    share_of_relay()?;
    loss_of_relay()?;
    idle()
}

pub fn internet() -> Result<Internet> {
    Internet::new().context("this needs root, ip and nft")
}

/// The seconds of a get with both ends behind `nat`.
fn transfer(nat: Option<Nat>) -> Result<f64> {
    let (lab, mut net) = (Lab::default(), internet()?);
    let (server, file, copy) = (net.full_server(&lab, &[]), lab.file(256 << 20), lab.path());
    let [holder, reader] = ["h", "x"].map(|name| match nat {
        Some(nat) => net.behind(&lab, name, nat),
        None => net.public(&lab, name),
    });
    let holder = holder.joined(&server);
    server.wait_for_ring(2);
    let link = holder.publish(&file);
    let shaped = if nat.is_some() { ["s", "hr", "xr"] } else { ["s", "h", "x"] };
    shaped.iter().for_each(|name| net.shape(name, MBIT));
    let (_, seconds) = timed(|| cmd!(reader, "get", link, "-o", copy).bytes());
    discard_copy(&reader, &copy, &file).map(|()| seconds)
}

/// Links are not shaped, so as much as can be goes through the relay before a hole is punched.
fn share_of_relay() -> Result<()> {
    let (lab, mut net) = (Lab::default(), internet()?);
    let (mut server, file) = (net.public(&lab, "s"), lab.file(1 << 30));
    server.start(&["--quota", "8MiB"]);
    let homes = ["a", "b", "c", "d"].map(|name| net.behind(&lab, name, Nat::Cone).joined(&server));
    server.wait_for_ring(5);
    let (link, reader, copy) =
        (homes[0].publish(&file), net.behind(&lab, "x", Nat::Cone), lab.path());
    cmd!(reader, "get", link, "-o", copy).bytes();
    let percent = server.count("relayed_bytes") as f64 / MIB / 1024.0 * 100.0;
    let measured = format!("{percent:.1}% of the file");
    row("relayed of a publish + get of 1 GiB among cone NATs", measured, "< 5%", percent < 5.0);
    discard_copy(&reader, &copy, &file)
}

fn loss_of_relay() -> Result<()> {
    let (lab, mut net) = (Lab::default(), internet()?);
    let (first, file) = (net.full_server(&lab, &[]), lab.file(128 << 20));
    let mut second = net.public(&lab, "t");
    second.start(&["--quota", "8MiB", "--join", &first.invite()]);
    let holder = net.behind(&lab, "h", Nat::Symmetric).joined(&first);
    until("there are two relays", || second.count("relayed_hosts") == 1);
    first.wait_for_ring(3);
    // The second must be full too, or its loss would take blocks of the file with it.
    holder.publish(&lab.file(64 << 20));
    (0..64).for_each(|_| drop(holder.publish(&lab.file(20 << 10))));
    let (link, reader) = (holder.publish(&file), net.behind(&lab, "x", Nat::Symmetric));
    net.shape("xr", MBIT);
    let mut cat = cmd!(reader, "cat", link).spawn();
    let mut output = cat.0.stdout.take().context("no pipe")?;
    let mut piece = vec![0; 1 << 20];
    let mut longest = Duration::ZERO;
    for mib in 0..128 {
        if mib == 32 {
            let is_first_busy = first.count("relayed_bytes") > second.count("relayed_bytes");
            net.move_to(if is_first_busy { "s" } else { "t" }, "west");
        }
        let start = Instant::now();
        output.read_exact(&mut piece)?;
        longest = longest.max(start.elapsed());
    }
    ensure!(cat.succeeds(), "the transfer failed");
    let seconds = longest.as_secs_f64();
    row(
        "pause of a transfer when one of two relays goes silent",
        format!("{seconds:.1} s"),
        "≤ 15 s",
        seconds <= 15.0,
    );
    Ok(())
}

fn idle() -> Result<()> {
    let (lab, mut net) = (Lab::default(), internet()?);
    let mut server = net.public(&lab, "s");
    server.start(&[]);
    let _second = net.public(&lab, "t").joined(&server);
    let names = ["a", "b", "c", "d", "e", "f", "g", "h"];
    let nats = [Nat::Cone, Nat::Symmetric].into_iter().cycle();
    let homes: Vec<_> = names
        .iter()
        .zip(nats)
        .map(|(name, nat)| net.behind(&lab, name, nat).joined(&server))
        .collect();
    server.wait_for_ring(10);
    homes[0].publish(&lab.file(64 << 20));
    std::thread::sleep(Duration::from_secs(60));
    let before = names.map(|name| net.sent_bytes(name));
    // One whole period of repair.
    std::thread::sleep(Duration::from_secs(300));
    let most = names.iter().zip(before).map(|(name, before)| net.sent_bytes(name) - before).max();
    let rate = most.unwrap_or_default() as f64 / 300.0 / 1024.0;
    row(
        "idle traffic sent by the busiest of 8 hosts behind NAT, with all headers",
        format!("{rate:.2} KiB/s"),
        "≤ 3 KiB/s",
        rate <= 3.0,
    );
    Ok(())
}
