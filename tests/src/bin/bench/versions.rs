//! Measures the cost of a name with many versions: keeping them alive, and adding one from an empty
//! home.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    process::Command,
    time::{Duration, Instant, UNIX_EPOCH},
};

use anyhow::{Context, Result, ensure};
use chordfs_blockstore::BlockClient;
use chordfs_chord::{
    Identity, Ring,
    p2p::{Endpoint, Options},
    word,
};
use chordfs_fs_layer::{Catalogue, Files, Ledger};
use chordfs_tests::{
    cmd,
    lab::{Home, Lab, Run, field},
    trees::{files_in, small_files},
};

use crate::{
    measure::{MIB, median, row, timed},
    scale::busy_seconds,
};

const VERSIONS: usize = 365;
/// The interval at which the dashboard page polls the node.
const POLL_EVERY: Duration = Duration::from_millis(1500);

struct Cost {
    seconds: f64,
    traffic: f64,
    disk: f64,
}

/// Renews the ledger of `home` as its node would, but through a separate client so that the traffic
/// can be measured.
async fn cost_of_renewal(home: &Home) -> Result<Cost> {
    let ring = word::decode("ring-key", &fs::read_to_string(home.path.join("ring.key"))?)?;
    let endpoint = Endpoint::start(Options::new(Identity::generate()?, Some(ring))).await?;
    let files = Files::new(BlockClient::new(
        Ring::connect(endpoint.clone(), &[home.addr().parse()?]).await?,
        3,
    ));
    let (series, lease_sets) =
        Catalogue::view_in(&home.path.join("catalogue"))?.wanted().pop_first().context("a name")?;
    let (key, mut passes) = (Identity::from_secret([1; 32]), Vec::new());
    for _ in 0..3 {
        // A new account, so that the hosts have to write every lease.
        let ledger = Ledger::new(
            home.path.join("leases"),
            key.clone(),
            fastrand::u32(..),
            UNIX_EPOCH.elapsed()?,
        );
        let (start, before) = (Instant::now(), endpoint.sent_bytes() + endpoint.received_bytes());
        let copies = ledger.renew(&files, &series, &lease_sets).await?;
        ensure!(copies.len() == lease_sets.len() && copies.values().all(|copies| *copies == 3));
        passes.push((
            start.elapsed().as_secs_f64(),
            endpoint.sent_bytes() + endpoint.received_bytes() - before,
        ));
    }
    let kept = ["leases", "catalogue"].map(|folder| files_in(&home.path.join(folder))).concat();
    Ok(Cost {
        seconds: median(passes.iter().map(|(seconds, _)| *seconds)),
        traffic: median(passes.iter().map(|(_, bytes)| *bytes as f64)) / MIB,
        disk: kept.iter().flat_map(fs::metadata).map(|file| file.blocks() * 512).sum::<u64>()
            as f64
            / MIB,
    })
}

pub fn renewal() -> Result<()> {
    let (lab, runtime) = (Lab::default(), tokio::runtime::Runtime::new()?);
    let (mut hosts, folder) =
        (lab.ring(3, &["--http", "127.0.0.1:0"]), small_files(lab.path(), 5000)?);
    let files = files_in(&folder);
    let publish = || cmd!(hosts[0], "publish", folder, "--name", "nightly", "--checksums").bytes();
    publish();
    let one = runtime.block_on(cost_of_renewal(&hosts[0]))?;
    for version in 1..VERSIONS {
        fs::write(&files[version * 13], format!("version {version}"))?;
        publish();
    }
    let all = runtime.block_on(cost_of_renewal(&hosts[0]))?;
    let figures = [
        ("time", "s", one.seconds, all.seconds),
        ("traffic", "MiB", one.traffic, all.traffic),
        ("disk in the home", "MiB", one.disk, all.disk),
    ];
    for (what, unit, one, all) in figures {
        let work =
            format!("renew {VERSIONS} versions of 5,000 files with checksums, against one: {what}");
        row(
            &work,
            format!("{:.2}× ({all:.2} {unit} against {one:.2})", all / one),
            "≤ 3×",
            all <= 3.0 * one,
        );
    }

    let url = format!("{}api/status", field(&hosts[0].ready, "http"));
    let (start, before) = (Instant::now(), busy_seconds(&mut hosts[0])?);
    for _ in 0..60 {
        let mut curl = Command::new("curl");
        curl.args(["-sf", &url]);
        Run::of(curl).bytes();
        std::thread::sleep(POLL_EVERY);
    }
    let percent = (busy_seconds(&mut hosts[0])? - before) / start.elapsed().as_secs_f64() * 100.0;
    row(
        "that node with its dashboard open",
        format!("{percent:.1}% of a core"),
        "< 2%",
        percent < 2.0,
    );
    Ok(())
}

pub fn token() -> Result<()> {
    let lab = Lab::default();
    let hosts = lab.ring(3, &[]);
    let warm = lab.laptop(&hosts[0]);
    let token = cmd!(warm, "token", "--label", "ci").text();
    let publish = |home: &Home| {
        let build = lab.file(10_000);
        timed(|| cmd!(home, "publish", build, "--name", "nightly").bytes()).1
    };
    (0..VERSIONS).for_each(|_| _ = publish(&warm));
    let round = |_| (publish(&lab.home().with_token(&token)), publish(&warm));
    let rounds: Vec<_> = (0..9).map(round).collect();
    ensure!(warm.listed().len() == VERSIONS + 2 * rounds.len(), "a version is not listed");
    let (empty, warm) =
        (median(rounds.iter().map(|round| round.0)), median(rounds.iter().map(|round| round.1)));
    row(
        &format!("publish 10 kB with a token, against a warm home, after {VERSIONS} versions"),
        format!("{:.2} s more ({empty:.2} s against {warm:.2})", empty - warm),
        "≤ 1 s more",
        empty - warm <= 1.0,
    );
    Ok(())
}
