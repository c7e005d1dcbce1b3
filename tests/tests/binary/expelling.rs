//! Tests of expelling. Fake peers on loopback play the expelled members that refuse to leave.

use std::{fs, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use chordfs_blockstore::{Block, BlockClient, Lease};
use chordfs_chord::{
    Addr, Config, Identity, Membership, Memory, Ring, RingNode, Transport,
    group::{Group, MemberId, Roster},
    p2p::{Endpoint, Options},
    word,
};
use chordfs_fs_layer::{Files, SearchKey, Words};
use chordfs_test_runtime::Runtime;
use chordfs_tests::{
    cmd,
    lab::{Home, Lab, field, own_loopback, until},
    namespaces::{Internet, Nat},
};
use rustix::process::Signal;
use serde::de::DeserializeOwned;

fn read<T: DeserializeOwned>(home: &Home, file: &str, kind: &'static str) -> Result<T> {
    Ok(word::decode(kind, &fs::read_to_string(home.path.join(file))?)?)
}

fn ring_of(home: &Home) -> Result<Membership> {
    read(home, "ring.key", "ring-key")
}

fn roster_of(home: &Home) -> Result<Roster> {
    Ok(Roster::load(&ring_of(home)?, read(home, "roster", "roster")?))
}

/// Starts a separate endpoint that uses the keys of `home` and knows `roster`.
async fn double(home: &Home, roster: Roster) -> Result<(Arc<Endpoint>, Arc<Group>)> {
    let (ring, me) = (ring_of(home)?, Identity::generate()?);
    let key = Identity::from_secret(read(home, "member.key", "member-key")?);
    let group = Group::new(ring.clone(), key, me.peer_id(), roster);
    let mut options = Options::new(me, Some(ring));
    options.group = Some(group.clone());
    Ok((Endpoint::start(options).await?, group))
}

fn addr(home: &Home) -> Result<[Addr; 1]> {
    Ok([home.addr().parse()?])
}

fn member_count(home: &Home) -> usize {
    cmd!(home, "members").json()["members"].as_array().map_or(0, Vec::len)
}

#[test]
fn an_expelled_member_is_out_on_open_connections_too_and_the_rest_carry_on() -> Result<()> {
    let (lab, runtime) = (Lab::default(), Runtime::multi_thread());
    // Repair does not wait for an expelled host, however long `--repair-after` is.
    let mut hosts = lab.ring(5, &["--repair-after", "1h"]);
    let (laptop, file, kept_invite) = (lab.laptop(&hosts[0]), lab.file(4 << 20), hosts[4].invite());
    let link = field(&cmd!(laptop, "publish", file, "--keywords", "maps").json(), "link");
    let (key, words) = (SearchKey::of(&ring_of(&hosts[4])?), Words::new(&["maps"])?);
    let open = runtime.block_on(async {
        let (endpoint, _) = double(&hosts[4], roster_of(&hosts[4])?).await?;
        anyhow::Ok(Files::new(BlockClient::new(
            Ring::connect(endpoint, &addr(&hosts[0])?).await?,
            3,
        )))
    })?;
    let store = |text: &'static str| {
        runtime.block_on(open.client().put(vec![Block::new(text.into()).into()], Lease::YEAR))
    };
    store("before")?;
    assert_eq!(runtime.block_on(open.search(&key, &words))?.listings.len(), 1);

    cmd!(hosts[4], "expel", hosts[0].member_id()).fails(5, "only an admin");
    cmd!(hosts[0], "expel", hosts[0].member_id()).fails(2, "cannot expel itself");
    hosts[3].kill();
    let epoch = cmd!(hosts[0], "expel", hosts[4].member_id()).json();
    assert_eq!(epoch["remaining"].as_array().map(Vec::len), Some(5));
    assert!(!hosts[4].node().succeeds() && hosts[4].log().contains("has expelled this home"));
    assert!(store("after").is_err());
    assert!(runtime.block_on(open.search(&key, &words)).is_err());
    let as_stranger = runtime.block_on(async {
        let endpoint = Endpoint::start(Options::new(Identity::generate()?, None)).await?;
        let ring = Ring::connect(endpoint, &addr(&hosts[0])?).await?;
        anyhow::Ok(Files::new(BlockClient::new(ring, 3)).search(&key, &words).await?)
    })?;
    assert!(as_stranger.listings.is_empty());
    cmd!(hosts[4], "publish", file).fails(5, "has expelled this home");
    cmd!(hosts[4], "node").fails(5, "has expelled this home");
    cmd!(hosts[4], "join", hosts[0].invite()).fails(5, "has expelled this home");
    cmd!(lab.home(), "join", kept_invite).fails(5, "this invite is void");
    // The ring is public, so the expelled home can still read.
    hosts[4].fetches(&link, &file);

    cmd!(hosts[0], "invite", "--reset").bytes();
    hosts[3].start(&[]);
    hosts[3].wait_for_ring(4);
    hosts[3].wait_for_copies(&link, 3);
    assert_eq!(cmd!(laptop, "search", "maps").json()["results"].as_array().map(Vec::len), Some(1));
    hosts[3].fetches(&laptop.publish(&file), &file);
    Ok(())
}

#[test]
fn a_replayed_epoch_and_a_forged_one_change_nothing() -> Result<()> {
    let (lab, runtime) = (Lab::default(), Runtime::multi_thread());
    let hosts = lab.ring(2, &["--private"]);
    let (out, usurper) = (lab.laptop(&hosts[0]), lab.laptop(&hosts[0]));
    let link = out.publish(&lab.file(1000));
    cmd!(hosts[0], "admin", "add", hosts[1].member_id()).bytes();
    cmd!(hosts[0], "invite", "--reset").bytes();
    let old = roster_of(&hosts[0])?;
    assert!(old.has_epoch() && old.admits(out.member_id().parse()?));
    cmd!(hosts[1], "expel", hosts[0].member_id()).fails(5, "is an admin");
    cmd!(hosts[1], "expel", out.member_id()).bytes();

    let founder: MemberId = hosts[0].member_id().parse()?;
    runtime.block_on(async {
        let (replayer, stale) = double(&out, old).await?;
        let host = replayer.discover(&addr(&hosts[1])?[0]).await?;
        assert!(!stale.sync_with(&*replayer, &host).await?);

        // The forger starts from an empty roster, with no statement by the founder, so it can make
        // itself the first admin there.
        let (forger, forged) = double(&usurper, Roster::default()).await?;
        forged.trust(forged.member_id());
        forged.begin_epoch([].into(), true)?;
        assert!(!forged.roster().admits(founder));
        anyhow::Ok(forged.sync_with(&*forger, &host).await?)
    })?;
    assert_eq!(member_count(&hosts[1]), 3);
    cmd!(out, "cat", link).fails(5, "has expelled this home");
    hosts[0].wait_for_ring(2);
    Ok(())
}

#[test]
fn a_member_that_returns_to_an_expelled_host_first_ends_up_with_the_others() -> Result<()> {
    let (lab, runtime) = (Lab::default(), Runtime::multi_thread());
    let mut hosts = lab.ring(3, &[]);
    until("it remembers both", || {
        fs::read_to_string(hosts[1].path.join("peers.json"))
            .is_ok_and(|text| text.matches("peer_id").count() == 2)
    });
    hosts[1].kill();
    cmd!(hosts[0], "expel", hosts[2].member_id()).bytes();
    assert!(!hosts[2].node().succeeds());
    // The expelled host comes back with the same key and address, and tells nobody about the epoch
    // that expelled it.
    let identity = Identity::from_secret(read(&hosts[2], "node.key", "node-key")?);
    let mut options = Options::new(identity, Some(ring_of(&hosts[2])?));
    options.listen = addr(&hosts[2])?.into();
    let outcast = runtime.block_on(async {
        anyhow::Ok(RingNode::found(
            Endpoint::start(options).await?,
            Config::default(),
            Memory::default(),
        ))
    })?;

    hosts[0].node().signal(Signal::STOP);
    hosts[1].start(&[]);
    until("the two have met", || !outcast.neighbours().is_empty());
    hosts[0].node().signal(Signal::CONT);
    until("it is with the founder", || {
        let ring = cmd!(hosts[1], "ring").report();
        let has =
            |home: &Home| ring["members"].to_string().contains(&field(&home.ready, "peer_id"));
        ring["consistent"] == true && has(&hosts[0]) && !has(&hosts[2])
    });
    let host = runtime.block_on(outcast.ring().transport().discover(&addr(&hosts[1])?[0]))?;
    let asked =
        async { tokio::time::timeout(Duration::from_secs(60), outcast.ring().about(&host)).await };
    assert!(runtime.block_on(asked).context("an answer")?.is_err());
    Ok(())
}

#[test]
fn expel_stops_at_a_last_copy() {
    let lab = Lab::default();
    let hosts = lab.ring(2, &["--replicas", "1"]);
    hosts[0].publish(&lab.file(16 << 20));
    cmd!(hosts[0], "expel", hosts[1].member_id()).fails(5, "holds the last copy");
    assert_eq!(member_count(&hosts[0]), 2);
    cmd!(hosts[0], "expel", field(&hosts[1].ready, "peer_id"), "--force").bytes();
    assert_eq!(member_count(&hosts[0]), 1);
}

#[test]
fn a_host_that_outlasted_the_others_is_not_expelled_and_its_store_can_be_brought_back() {
    let (lab, flags) = (Lab::default(), ["--listen", &own_loopback()]);
    let (mut admin, file) = (lab.home(), lab.file(1 << 20));
    admin.start(&flags);
    let mut member = lab.join(&admin, &[]);
    admin.wait_for_ring(2);
    admin.kill();
    member.wait_for_ring(1);
    let (link, id) = (member.publish(&file), member.member_id());
    member.kill();
    admin.start(&flags);
    cmd!(admin, "expel", id).fails(5, "may hold last copies");

    cmd!(admin, "expel", id, "--force").bytes();
    let mut heir = lab.home();
    cmd!(heir, "join", admin.invite()).bytes();
    fs::rename(member.path.join("store"), heir.path.join("store")).unwrap();
    heir.start(&[]);
    admin.wait_for_ring(2);
    let id = field(&cmd!(admin, "hash", file).json(), "id");
    admin.wait_for_copies(&id, 2);
    heir.kill();
    admin.fetches(&link, &file);
}

#[test]
fn expel_lets_repair_copy_to_a_host_that_has_just_come_back() {
    for (quota, has_room) in [("1GiB", true), ("8MiB", false)] {
        let (lab, flags) = (Lab::default(), ["--listen", &own_loopback(), "--quota", quota]);
        let (mut admin, file) = (lab.home(), lab.file(10 << 20));
        admin.start(&flags);
        let member = lab.join(&admin, &["--limit-up", "5MB"]);
        admin.wait_for_ring(2);
        admin.kill();
        member.wait_for_ring(1);
        let id = member.publish(&file);
        admin.start(&flags);
        admin.wait_for_ring(2);
        let expel = cmd!(admin, "expel", member.member_id());
        if has_room {
            expel.bytes();
            admin.fetches(&id, &file);
        } else {
            expel.fails(5, "Try again later");
        }
    }
}

#[test]
fn a_ring_of_the_first_release_obeys_whom_all_its_hosts_trust() {
    let lab = Lab::default();
    let (mut first, _) = crate::compatibility::first_release(&lab);
    first.start(&["--listen", &own_loopback(), "--label", "first"]);
    let (second, laptop, out) = (lab.join(&first, &[]), lab.laptop(&first), lab.laptop(&first));
    first.wait_for_ring(2);
    cmd!(first, "expel", out.member_id()).fails(5, "has no admin yet");
    cmd!(first, "trust", "first").bytes();
    cmd!(first, "expel", out.member_id()).fails(5, &field(&second.ready, "peer_id"));
    cmd!(second, "trust", first.member_id()).bytes();
    cmd!(first, "expel", out.member_id()).bytes();
    cmd!(second, "trust", second.member_id()).fails(2, "would undo their expulsions");

    // The laptop has not trusted any admin, and is admitted all the same.
    assert_eq!(cmd!(laptop, "publish", lab.file(1000)).json()["copies"], 2);
    cmd!(out, "publish", lab.file(1000)).fails(5, "member");
    let _third = lab.join(&second, &[]);
    first.wait_for_ring(3);
    cmd!(first, "invite", "--reset").bytes();
}

#[test]
fn a_host_behind_nat_loses_its_relay_and_another_joins_by_voucher() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let (mut server, file) = (net.public(&lab, "s"), lab.file(1 << 20));
    server.start(&[]);
    let mut homes = ["a", "b"].map(|name| net.behind(&lab, name, Nat::Symmetric).joined(&server));
    server.wait_for_ring(3);
    cmd!(server, "admin", "add", homes[0].member_id()).bytes();
    let out = homes[1].member_id();
    cmd!(homes[0], "expel", out).bytes();
    assert!(!homes[1].node().succeeds());
    let newcomer = net.behind(&lab, "c", Nat::Cone).joined(&homes[0]);
    newcomer.wait_for_ring(3);
    assert_eq!(server.count("relayed_hosts"), 2);
    net.behind(&lab, "x", Nat::Symmetric).fetches(&newcomer.publish(&file), &file);
}
