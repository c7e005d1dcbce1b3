//! Starting, stopping and configuring nodes, and the ring that they form.

use std::{collections::BTreeSet, fs, os::unix::fs::PermissionsExt};

use chordfs_tests::{
    cmd,
    lab::{Lab, field, has, own_loopback, until, with_clock},
};
use rustix::process::Signal;

#[test]
fn half_the_ring_dies_and_the_rest_agree() {
    let lab = Lab::default();
    let mut nodes = lab.ring(8, &[]);
    nodes[..3].iter_mut().for_each(|node| node.kill());
    // This one refuses nothing: it only falls silent.
    nodes[3].node().signal(Signal::STOP);
    nodes[7].wait_for_ring(4);
    let owners: BTreeSet<_> = nodes[4..]
        .iter()
        .map(|node| field(&cmd!(node, "lookup", "a key").json(), "peer_id"))
        .collect();
    assert_eq!(owners.len(), 1);
    nodes[3].node().signal(Signal::CONT);
    nodes[7].wait_for_ring(5);
}

#[test]
fn every_node_is_killed_and_comes_back_as_it_was() {
    let lab = Lab::default();
    let (mut nodes, file) = (lab.ring(4, &[]), lab.file(4 << 20));
    let (link, before) = (nodes[0].publish(&file), cmd!(nodes[0], "ring").json());
    nodes.iter_mut().for_each(|node| node.kill());
    cmd!(nodes[0], "cat", link).fails(4, "no member of the ring could be reached");
    nodes.iter_mut().rev().for_each(|node| node.start(&[]));
    nodes[0].wait_for_ring(4);
    assert_eq!(cmd!(nodes[0], "ring").json()["members"], before["members"]);
    lab.home().fetches(&link, &file);
}

#[test]
fn a_second_node_on_one_home_or_port_is_refused() {
    let lab = Lab::default();
    let nodes = lab.ring(1, &[]);
    cmd!(nodes[0], "node", "--listen", own_loopback()).fails(1, "already running on the home");
    cmd!(lab.home(), "node", "--listen", nodes[0].addr())
        .fails(1, &format!("cannot listen on {}", nodes[0].addr()));
}

#[test]
fn signals_stop_it_cleanly_and_its_secrets_are_its_owners() {
    let lab = Lab::default();
    let mut home = lab.home();
    // Longer than the path of a socket may be.
    home.path = lab.folder(&[]).join("h".repeat(150));
    for signal in [Signal::INT, Signal::TERM] {
        home.start(&["-q", "--listen", &own_loopback()]);
        home.publish(&lab.file(10));
        assert_eq!(cmd!(home, "status").json()["role"], "member");
        home.node().signal(signal);
        assert!(home.node().succeeds());
    }
    assert_eq!(
        (cmd!(home, "status").json()["blocks"].as_u64(), home.log()),
        (Some(4), String::new())
    );
    for name in
        ["", "node.key", "member.key", "publisher.key", "ring.key", "node.sock", "blocks.sock"]
    {
        assert_eq!(
            fs::metadata(home.path.join(name)).unwrap().permissions().mode() & 0o077,
            0,
            "{name}"
        );
    }
}

#[test]
fn the_charter_is_the_founders_and_a_home_has_one_ring() {
    let lab = Lab::default();
    let (nodes, other) = (lab.ring(1, &["--replicas", "2"]), lab.ring(1, &[]));
    let mut joiner = lab.join(&nodes[0], &["--weight", "4"]);
    let _third = lab.join(&nodes[0], &[]);
    nodes[0].wait_for_ring(3);
    assert_eq!(cmd!(joiner, "publish", lab.file(10)).json()["copies"], 2);
    let ring = cmd!(joiner, "ring").json();
    let heavy = ring["members"]
        .as_array()
        .unwrap()
        .iter()
        .find(|member| member["peer_id"] == joiner.ready["peer_id"]);
    assert_eq!(heavy.unwrap()["positions"], 32);
    joiner.kill();
    cmd!(joiner, "node", "--replicas", "5").fails(2, "settled when a ring is founded");
    cmd!(joiner, "node", "--join", other[0].invite()).fails(2, "belongs to another ring");
}

#[test]
fn settings_are_remembered_and_read_from_any_editor() {
    let lab = Lab::default();
    let mut nodes = lab.ring(1, &["--quota", "1.5gb"]);
    let (home, text) = (&mut nodes[0], "# Mine\r\nquota = \"500M\" # half\r\n");
    let config = home.path.join("config.toml");
    home.kill();
    assert_eq!(cmd!(home, "status").json()["quota"], 1_500_000_000);
    let marked = format!("\u{feff}{text}");
    let utf16 = |unit: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    for bytes in
        [text.into(), marked.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
    {
        fs::write(&config, bytes).unwrap();
        assert_eq!(cmd!(home, "status").json()["quota"], 500_000_000);
    }
    home.start(&["--listen", &own_loopback(), "--quota", "2 GiB"]);
    home.kill();
    assert!(fs::read_to_string(&config).unwrap().starts_with("# Mine\nquota = \"2 GiB\" # half\n"));
    let addr = own_loopback();
    fs::write(&config, format!("listen = \"{addr}\"")).unwrap();
    home.start(&[]);
    home.kill();
    assert!(home.addr().starts_with(addr.trim_end_matches('0')), "one value needs no brackets");
    for (text, why) in [
        ("weight = 2\nqouta = 1\n", "line 2: unknown field `qouta`"),
        ("quota = \"1K\"", "line 1: a quota is at least"),
    ] {
        fs::write(&config, text).unwrap();
        cmd!(home, "node").fails(2, why);
    }
}

#[test]
fn a_clock_that_is_years_off_costs_nothing_and_is_warned_of() {
    if !has("faketime") {
        return;
    }
    let lab = Lab::default();
    let (mut nodes, file) = (lab.ring(2, &[]), lab.file(1 << 20));
    let id = cmd!(nodes[0], "publish", file, "--lease", "2d").text();
    nodes[1].kill();
    nodes[1].wrapper = with_clock("+900d");
    nodes[1].start(&[]);
    nodes[1].wrapper.clear();
    until("it warns", || nodes[1].log().contains("days apart"));
    assert_eq!(cmd!(nodes[1], "gc").json()["expired"], 0);
    nodes[0].kill();
    nodes[1].fetches(&id, &file);
}

#[test]
fn the_log_explains_when_asked_and_is_empty_otherwise() {
    let lab = Lab::default();
    let verbose = lab.ring(1, &["-v"]).remove(0);
    let link = cmd!(verbose, "publish", lab.file(1 << 20), "--lease", "20s").text();
    let quiet = lab.join(&verbose, &[]);
    let mut filtered = lab.home();
    filtered.wrapper = ["env", "RUST_LOG=chordfs_blockstore=debug"].map(Into::into).into();
    filtered.start(&["--listen", &own_loopback(), "--join", &verbose.invite()]);
    verbose.wait_for_copies(&link, 3);
    for event in ["new successor", "new predecessor", "a round ended", "renewed"] {
        until(&format!("the log says `{event}`"), || verbose.log().contains(event));
    }
    assert!(verbose.log().contains("repair: chordfs_blockstore"), "{}", verbose.log());
    until("the filtered log has a round", || filtered.log().contains("a round ended"));
    assert!(!filtered.log().contains("chordfs_chord"), "{}", filtered.log());
    assert_eq!(quiet.log(), "");
}

#[test]
fn a_board_that_starts_in_1970_hosts_and_fetches() {
    if !has("faketime") {
        return;
    }
    let lab = Lab::default();
    let (nodes, mut board, file) = (lab.ring(1, &[]), lab.home(), lab.file(1 << 20));
    board.wrapper = with_clock("@1970-01-01 00:10:00");
    board.fetches(&nodes[0].publish(&file), &file);
    board.start(&["--listen", "127.0.0.1:0", "--join", &nodes[0].invite()]);
    nodes[0].wait_for_ring(2);
    nodes[0].wait_for_copies(&board.publish(&lab.file(1000)), 2);
}
