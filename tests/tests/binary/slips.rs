//! A command that is run by mistake, twice or from cron destroys nothing and exposes nothing.

use std::{fs, path::Path, process::Command};

use chordfs_tests::{
    cmd,
    lab::{Home, Lab, Run, field, own_loopback, until},
    trees::{contents, files_in, try_contents},
};
use serde_json::{Value, json};

/// Drops whatever has no lease, as hosts do by themselves when they need the room.
fn collect(hosts: &[Home]) {
    hosts.iter().for_each(|host| drop(cmd!(host, "gc").bytes()));
}

fn versions_listed(home: &Home) -> Vec<u64> {
    let items = cmd!(home, "list").json()["items"].take();
    items.as_array().into_iter().flatten().filter_map(|item| item["version"].as_u64()).collect()
}

fn stores(host: &Home, text: &str) -> bool {
    let has_it = |bytes: Vec<u8>| bytes.windows(text.len()).any(|part| part == text.as_bytes());
    files_in(&host.path.join("store/segments")).iter().flat_map(fs::read).any(has_it)
}

/// The contents of every file called `name` beneath `top`.
fn copies_of(name: &str, top: &Path) -> Vec<String> {
    let found = files_in(top).into_iter().filter(|path| path.ends_with(name));
    found.flat_map(fs::read_to_string).collect()
}

#[test]
fn the_output_of_a_failed_producer_ends_no_good_version() {
    let lab = Lab::default();
    let (hosts, good, piped) = (lab.ring(1, &[]), lab.file(100_000), lab.path());
    let link =
        field(&cmd!(hosts[0], "publish", good, "--name", "db", "--keep", "1").json(), "link");
    for producer in ["true", "true | gzip", "tar c .", "tar cz ."] {
        let mut shell = Command::new("sh");
        shell.args(["-c", producer]).current_dir(lab.folder(&[]));
        fs::write(&piped, Run::of(shell).bytes()).unwrap();
        let mut publish = cmd!(hosts[0], "publish", "-", "--name", "db");
        publish.0.stdin(fs::File::open(&piped).unwrap());
        assert!(Run::said(publish).contains("empty"), "{producer}");
        collect(&hosts);
        hosts[0].fetches(&format!("{link}@1"), &good);
    }
    // The mount point of a drive that is not mounted.
    cmd!(hosts[0], "publish", lab.folder(&[]), "--name", "db").bytes();
    assert_eq!(versions_listed(&hosts[0]), [1, 6]);
    cmd!(hosts[0], "publish", lab.file(5), "--name", "db").bytes();
    assert_eq!(versions_listed(&hosts[0]), [7]);
}

#[test]
fn unchanged_versions_push_no_history_out() {
    let lab = Lab::default();
    let (hosts, [friday, same, monday]) = (lab.ring(1, &[]), [1, 2, 3].map(|len| lab.file(len)));
    cmd!(hosts[0], "publish", friday, "--name", "data", "--keep", "2").bytes();
    (0..4).for_each(|_| drop(cmd!(hosts[0], "publish", same, "--name", "data").bytes()));
    collect(&hosts);
    hosts[0].fetches("data@1", &friday);
    cmd!(hosts[0], "publish", monday, "--name", "data").bytes();
    assert_eq!(versions_listed(&hosts[0]), [5, 6]);
}

#[test]
fn an_encrypted_name_stays_encrypted_on_every_machine_until_told_otherwise() {
    let lab = Lab::default();
    let host = lab.ring(1, &[]).remove(0);
    let taxes = |text: &str| lab.folder(&[("taxes", text)]);
    cmd!(host, "publish", taxes("public at first"), "--name", "taxes").bytes();
    let link = cmd!(host, "publish", taxes("secret one"), "--name", "taxes", "--encrypt").text();
    // The name goes back to the plain version, and what follows must still be encrypted.
    cmd!(host, "unpublish", "taxes@2", "--now").bytes();
    cmd!(host, "publish", taxes("secret two"), "--name", "taxes").bytes();

    let other = lab.second_machine(&host);
    cmd!(other, "publish", taxes("secret three"), "--name", "taxes").bytes();
    cmd!(other, "publish", taxes("secret four"), "--name", "taxes", "--keywords", "money")
        .fails(2, "--no-encrypt");
    assert!(!stores(&host, "secret"));
    assert_eq!(cmd!(lab.home(), "cat", format!("{link}/taxes")).text(), "secret three");

    cmd!(other, "publish", taxes("open one"), "--name", "taxes", "--no-encrypt").bytes();
    cmd!(other, "publish", taxes("open two"), "--name", "taxes").bytes();
    // The setting belongs to the name, so each machine follows the other.
    cmd!(host, "publish", taxes("open three"), "--name", "taxes").bytes();
    cmd!(host, "publish", taxes("secret five"), "--name", "taxes", "--encrypt").bytes();
    cmd!(other, "publish", taxes("secret six"), "--name", "taxes").bytes();
    assert!(stores(&host, "open two") && stores(&host, "open three") && !stores(&host, "secret"));
}

#[test]
fn joining_names_what_it_will_spread() {
    let lab = Lab::default();
    let (host, diary) = (lab.ring(1, &[]).remove(0), lab.folder(&[("day", "dear diary")]));
    let [mut node, laptop] = [(); 2].map(|()| lab.home());
    for home in [&node, &laptop] {
        cmd!(home, "publish", diary, "--name", "diary").bytes();
    }
    assert!(Run::said(cmd!(laptop, "join", host.invite())).contains("`diary`"));
    node.start(&["--listen", &own_loopback(), "--join", &host.invite()]);
    assert!(node.log().contains("`diary`"), "{}", node.log());
    // Its link must lead into the ring that the home is in now.
    let link = field(&cmd!(node, "list").json()["items"][0], "link");
    until("it has spread", || stores(&host, "dear diary"));
    cmd!(host, "mirror", link).bytes();
}

#[test]
fn withdrawing_the_newest_version_takes_the_name_back() {
    let lab = Lab::default();
    let (hosts, good, reader) = (lab.ring(1, &[]), lab.file(1000), lab.home());
    let link = cmd!(hosts[0], "publish", good, "--name", "app", "--encrypt", "--keep", "3").text();
    let bad = || cmd!(hosts[0], "publish", lab.file(2000), "--name", "app").json();
    bad();
    cmd!(reader, "cat", link).bytes();
    assert_eq!(cmd!(hosts[0], "unpublish", "app@2", "--now").json()["restored"]["version"], 3);
    cmd!(hosts[0], "unpublish", "app@2", "--now").fails(3, "does not publish that");
    collect(&hosts);
    reader.fetches(&link, &good);
    // By its id, and with its lease left to run out.
    cmd!(hosts[0], "unpublish", field(&bad(), "id")).bytes();
    reader.fetches(&link, &good);
}

#[test]
fn unpublishing_a_plain_copy_spares_the_names_however_often_it_is_run() {
    let lab = Lab::default();
    let (hosts, file) = (lab.ring(1, &[]), lab.file(100_000));
    let id = cmd!(hosts[0], "publish", file, "--name", "app").text();
    cmd!(hosts[0], "publish", file, "--name", "stable").bytes();
    cmd!(hosts[0], "unpublish", id, "--now").fails(2, "app@1, stable@1");
    cmd!(hosts[0], "unpublish", "stable", "--now").bytes();
    let plain = hosts[0].publish(&file);
    assert_eq!(cmd!(hosts[0], "unpublish", plain, "--now").json()["unpublished"], 1);
    for again in [&plain, &id] {
        cmd!(hosts[0], "unpublish", again, "--now").fails(3, "app@1");
    }
    collect(&hosts);
    hosts[0].fetches("app", &file);
}

#[test]
fn a_mirror_sets_aside_what_it_did_not_write_and_mends_its_folder() {
    let lab = Lab::default();
    let (mut host, parent) = (lab.ring(1, &[]).remove(0), lab.folder(&[]));
    let album = lab.folder(&[("a.jpg", "a"), ("old/b.jpg", "b"), ("c.jpg", "c")]);
    let (mirror, laptop) = (parent.join("album"), lab.laptop(&host));
    let link = cmd!(laptop, "publish", album, "--name", "album", "--encrypt", "--keep", "1").text();
    cmd!(host, "mirror", link, "--to", mirror).bytes();
    let matches = || try_contents(&mirror).is_ok_and(|now| now == contents(&album));

    // While the node is off, so that it meets the slip and the next version together.
    let other = lab.join(&host, &[]);
    other.wait_for_copies(&link, 2);
    host.kill();
    fs::write(mirror.join("old/mine.jpg"), "the only copy").unwrap();
    let edited = fs::File::options().write(true).open(mirror.join("a.jpg")).unwrap();
    let time = edited.metadata().unwrap().modified().unwrap();
    fs::write(mirror.join("a.jpg"), "A").and_then(|()| edited.set_modified(time)).unwrap();
    fs::remove_dir_all(album.join("old"))
        .and_then(|()| fs::write(album.join("c.jpg"), "C"))
        .unwrap();
    cmd!(laptop, "publish", album, "--name", "album", "--peer", other.addr()).bytes();
    host.start(&[]);
    until("the mirror follows", || matches() && host.log().contains("album.set-aside"));
    let aside = parent.join("album.set-aside");
    assert_eq!(copies_of("mine.jpg", &aside), ["the only copy"]);
    assert_eq!((copies_of("a.jpg", &aside), files_in(&aside).len()), (vec!["A".into()], 2));

    // With no new version.
    fs::remove_file(mirror.join("a.jpg")).and_then(|()| fs::write(mirror.join("x"), "x")).unwrap();
    until("the folder is mended", || matches() && copies_of("x", &aside) == ["x"]);
    assert!(cmd!(host, "doctor").report()["hints"].to_string().contains("album.set-aside"));
}

#[test]
fn a_forced_get_lists_what_it_destroys_and_a_dry_run_destroys_nothing() {
    let lab = Lab::default();
    let (home, large) = (lab.home(), "x".repeat(3 << 20));
    let theirs = lab.folder(&[("same", &large), ("edited", &large), ("new/a", "1"), ("kind", "f")]);
    let edited = large.clone() + "y";
    let mine =
        lab.folder(&[("same", &large), ("edited", &edited), ("own/b", "2"), ("kind/c", "3")]);
    let (id, before) = (cmd!(home, "publish", theirs).text(), contents(&mine));
    let change = |path, change| json!({ "path": path, "change": change });
    let expected = Value::from_iter([
        change("edited", "changed"),
        change("kind", "added"),
        change("kind/c", "removed"),
        change("new", "added"),
        change("own/b", "removed"),
    ]);
    assert_eq!(
        cmd!(home, "get", id, "-o", mine, "--force", "--dry-run").json()["changes"],
        expected
    );
    cmd!(home, "get", id, "-o", mine, "--dry-run").fails(1, "exists already");
    let nowhere = lab.path();
    cmd!(home, "get", id, "--into", nowhere, "--dry-run").bytes();
    assert!(contents(&mine) == before && !nowhere.exists());

    let said = Run::said(cmd!(home, "get", id, "-o", mine, "--force"));
    assert!(said.contains("own/b") && said.contains("edited") && !said.contains("same"), "{said}");
    assert_eq!(cmd!(home, "get", id, "-o", mine, "--force").json()["changes"], json!([]));
    assert_eq!(contents(&mine), contents(&theirs));
}

#[test]
fn a_laptop_and_its_links_outlive_the_first_hosts() {
    let lab = Lab::default();
    let (first, file) = (lab.ring(1, &[]).remove(0), lab.file(1000));
    let [writer, reader] = [(); 2].map(|()| lab.laptop(&first));
    let id = cmd!(writer, "publish", file).text();
    let later = lab.join(&first, &[]);
    later.wait_for_ring(2);
    cmd!(writer, "publish", lab.file(10), "--name", "other").bytes();
    cmd!(reader, "cat", id).bytes();
    cmd!(first, "leave").bytes();
    cmd!(reader, "publish", lab.file(10)).bytes();
    let items = cmd!(writer, "list").json()["items"].take();
    let item = items.as_array().unwrap().iter().find(|item| item["id"] == id).unwrap();
    lab.home().fetches(&field(item, "link"), &file);
    cmd!(lab.home(), "join", writer.invite()).bytes();
}

#[test]
fn an_admin_who_reaches_no_majority_needs_force() {
    let lab = Lab::default();
    let mut hosts = lab.ring(4, &[]);
    let ids: Vec<_> = hosts.iter().map(Home::member_id).collect();
    cmd!(hosts[0], "members").bytes();
    hosts[2..].iter_mut().for_each(Home::kill);
    hosts[0].wait_for_ring(2);
    cmd!(hosts[0], "invite", "--reset").fails(5, "reaches only 2 of the 4 hosts");
    cmd!(hosts[0], "expel", ids[1]).fails(5, "reaches only 2 of the 4 hosts");
    // The host that is being expelled counts as reached.
    cmd!(hosts[0], "expel", ids[3]).bytes();
    hosts[1].kill();
    hosts[0].wait_for_ring(1);
    cmd!(hosts[0], "invite", "--reset", "--force").bytes();
}

#[test]
fn naming_one_host_does_not_expel_the_members_other_hosts() {
    let lab = Lab::default();
    let (hosts, mut second) = (lab.ring(2, &[]), lab.home());
    fs::create_dir(&second.path).unwrap();
    fs::copy(hosts[1].path.join("member.key"), second.path.join("member.key")).unwrap();
    second.start(&["--listen", &own_loopback(), "--join", &hosts[0].invite()]);
    hosts[0].wait_for_ring(3);
    cmd!(hosts[0], "expel", field(&second.ready, "peer_id"))
        .fails(5, &field(&hosts[1].ready, "peer_id"));
    cmd!(hosts[0], "expel", second.member_id()).bytes();
}

#[test]
fn a_name_goes_back_past_repeats_and_to_what_another_machine_published() {
    let lab = Lab::default();
    let hosts = lab.ring(1, &[]);
    let (first, publish) = (&hosts[0], |home: &Home, text| {
        cmd!(home, "publish", lab.folder(&[("f", text)]), "--name", "app", "--encrypt").json()
    });
    let link = field(&publish(first, "one"), "link");
    let second = lab.second_machine(first);
    publish(&second, "two");
    publish(first, "bad");
    let newest = || cmd!(lab.home(), "cat", format!("{link}/f")).text();
    assert_eq!(
        cmd!(first, "unpublish", "app@3").json()["restored"],
        json!({ "version": 4, "from": 2 })
    );
    cmd!(first, "unpublish", "app@3", "--now").bytes();
    cmd!(second, "unpublish", "app@2", "--now").bytes();
    // The home's node may take up the release first, and then the command does not wait for it.
    until("the bad version goes", || {
        collect(&hosts);
        cmd!(first, "ls", "app@3").output().status.code() == Some(3)
    });
    assert_eq!(newest(), "two");

    publish(first, "two");
    assert!(cmd!(first, "unpublish", "app@5").said().contains("still leads to the same"));
    cmd!(first, "unpublish", "app@4", "--now").bytes();
    collect(&hosts);
    assert_eq!(newest(), "one");
}

#[test]
fn another_home_is_not_replaced_and_hosts_that_may_hold_last_copies_are_not_expelled() {
    let lab = Lab::default();
    let mut hosts = lab.ring(3, &["--replicas", "2"]);
    let link = hosts[0].publish(&lab.folder(&[("a", "a")]));
    cmd!(hosts[0], "get", link, "-o", hosts[1].path, "--force").fails(1, "another chordfs home");
    let ids = [hosts[1].member_id(), hosts[2].member_id()];
    hosts[1..].iter_mut().for_each(Home::kill);
    hosts[0].wait_for_ring(1);
    cmd!(hosts[0], "expel", ids[0], ids[1]).fails(5, "may hold last copies");
    cmd!(hosts[0], "forget", ids[0], ids[1]).bytes();
    cmd!(hosts[0], "expel", ids[0], ids[1]).bytes();
}
