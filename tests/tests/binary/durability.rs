//! Nothing acknowledged is lost, on real disks.

use std::{ffi::OsString, fs, os::unix::fs::FileExt, sync::Mutex, time::Duration};

use chordfs_tests::{
    cmd,
    disks::Disk,
    lab::{Lab, field, own_loopback, until},
    trees::files_in,
};
use rustix::process::Signal;

#[test]
fn a_file_outlives_all_of_its_first_hosts() {
    let (lab, flags) = (Lab::default(), ["--repair-after", "1s"]);
    let (old, file) = (lab.ring(3, &flags), lab.file(8 << 20));
    let (id, mut new) = (cmd!(old[0], "publish", file).text(), Vec::new());
    for leaving in old {
        let joiner = lab.join(&leaving, &flags);
        joiner.wait_for_ring(4);
        drop(leaving);
        joiner.wait_for_copies(&id, 3);
        new.push(joiner);
    }
    new[0].fetches(&id, &file);
}

#[test]
fn kills_under_load_and_a_lost_index_cost_nothing_acknowledged() {
    let lab = Lab::default();
    let (mut nodes, writer, acknowledged) = (lab.ring(1, &[]), lab.home(), Mutex::new(Vec::new()));
    cmd!(writer, "join", nodes[0].invite()).bytes();
    for round in 0..8 {
        std::thread::scope(|scope| {
            for _ in 0..2 {
                scope.spawn(|| {
                    while let file = lab.file(fastrand::u64(..2 << 20))
                        && let Some(id) = cmd!(writer, "publish", file).report()["id"].as_str()
                    {
                        acknowledged.lock().unwrap().push((id.to_owned(), file));
                    }
                });
            }
            until("a publish is acknowledged", || acknowledged.lock().unwrap().len() > round);
            std::thread::sleep(Duration::from_millis(fastrand::u64(..150)));
            nodes[0].kill();
        });
        if round == 5 {
            fs::remove_dir_all(nodes[0].path.join("store/index")).unwrap();
        }
        nodes[0].start(&[]);
    }
    acknowledged.lock().unwrap().iter().for_each(|(id, file)| writer.fetches(id, file));
    assert_eq!(cmd!(nodes[0], "fsck").json()["damaged"], 0);
}

#[test]
fn rot_is_never_served_and_fsck_replaces_it() {
    let lab = Lab::default();
    let (mut nodes, folder) = (
        lab.ring(2, &["--replicas", "2"]),
        lab.folder(&[("sound", "a"), ("rotting", "find these bytes")]),
    );
    let link = nodes[0].publish(&folder);
    let rot = |home: &std::path::Path| {
        let segment = &files_in(&home.join("store/segments"))[0];
        let at = fs::read(segment)
            .unwrap()
            .windows(10)
            .rposition(|window| window == b"find these")
            .unwrap();
        fs::File::options()
            .write(true)
            .open(segment)
            .unwrap()
            .write_all_at(b"F", at as u64)
            .unwrap();
    };
    rot(&nodes[0].path);
    let found = cmd!(nodes[0], "fsck").json();
    assert_eq!((&found["damaged"], &found["replaced"]), (&1.into(), &1.into()));
    nodes[1].kill();
    nodes[0].fetches(&link, &folder);

    rot(&nodes[0].path);
    cmd!(nodes[0], "cat", format!("{link}/rotting")).fails(1, "part of the content is lost");
    let health = cmd!(nodes[0], "check", link).report();
    assert_eq!(health["missing"], 1);
    assert!(
        health["at_risk"]
            .as_array()
            .unwrap()
            .contains(&serde_json::json!({ "path": "rotting", "copies": 0 }))
    );
    nodes[1].start(&[]);
    nodes[0].wait_for_copies(&link, 2);
}

#[test]
fn a_quota_refuses_with_exit_5_and_holds_on_disk() {
    let lab = Lab::default();
    let (nodes, file) = (lab.ring(1, &["--quota", "16MiB"]), lab.file(4 << 20));
    let link = nodes[0].publish(&file);
    cmd!(nodes[0], "publish", lab.file(20 << 20)).fails(5, "room for only 0 of the 3 copies");
    let used: u64 =
        files_in(&nodes[0].path).iter().flat_map(fs::metadata).map(|file| file.len()).sum();
    assert!(used <= 16 << 20, "{used}");
    nodes[0].fetches(&link, &file);
}

#[test]
fn a_node_on_a_full_disk_serves_on_and_recovers_unaided() {
    let lab = Lab::default();
    let Some(disk) = Disk::small(&lab, "32m") else { return };
    let (mut node, writer, file, later) =
        (lab.home(), lab.home(), lab.file(4 << 20), lab.file(6 << 20));
    node.path = disk.path.join("home");
    node.start(&["--listen", &own_loopback(), "--replicas", "1"]);
    cmd!(writer, "join", node.invite()).bytes();
    let link = writer.publish(&file);
    assert!(fs::write(disk.path.join("clutter"), vec![1; 32 << 20]).is_err());
    cmd!(writer, "publish", later).fails(5, "room for only");
    writer.fetches(&link, &file);
    node.kill();
    node.start(&[]);
    writer.fetches(&link, &file);
    fs::remove_file(disk.path.join("clutter")).unwrap();
    until("it takes blocks again", || !cmd!(writer, "publish", later).report().is_null());
    node.kill();
}

#[test]
fn leases_are_renewed_until_unpublish_and_shared_content_stays() {
    let lab = Lab::default();
    let nodes = lab.ring(1, &[]);
    let [kept, dropped] =
        ["kept", "dropped"].map(|name| lab.folder(&[("shared", "in both"), (name, name)]));
    let [kept_id, dropped_id] = [&kept, &dropped]
        .map(|path| field(&cmd!(nodes[0], "publish", path, "--lease", "8s").json(), "id"));

    let host = lab.join(&nodes[0], &[]);
    host.wait_for_copies(&dropped_id, 2);
    cmd!(nodes[0], "unpublish", dropped_id).bytes();
    cmd!(nodes[0], "unpublish", dropped_id).fails(3, "does not publish that");
    assert_eq!(
        cmd!(nodes[0], "list").json()["items"]
            .as_array()
            .unwrap()
            .iter()
            .map(|item| field(item, "id"))
            .collect::<Vec<_>>(),
        [&*kept_id]
    );
    host.fetches(&dropped_id, &dropped);
    // Only the other host collects, so what stays there stays because its lease is renewed.
    until("the lease has ended", || {
        !cmd!(host, "gc").json().is_null() && cmd!(host, "status").json()["blocks"] == 4
    });
    assert_eq!(cmd!(host, "check", kept_id).report()["min_copies"], 2);
}

#[test]
fn leave_hands_everything_over_and_the_last_host_refuses() {
    let lab = Lab::default();
    let (mut nodes, file) = (lab.ring(3, &["--replicas", "1"]), lab.file(8 << 20));
    let id = cmd!(nodes[2], "publish", file).text();
    for node in &mut nodes[..2] {
        cmd!(node, "leave").bytes();
        assert!(node.node().succeeds());
    }
    cmd!(nodes[2], "leave").fails(5, "last copy");
    nodes[2].fetches(&id, &file);
    cmd!(nodes[0], "leave").fails(1, "not running");
}

#[test]
fn a_small_host_is_named_and_caps_neither_a_publish_nor_a_mirror() {
    let lab = Lab::default();
    let (nodes, file, to) = (lab.ring(2, &[]), lab.file(100), lab.path());
    let link = field(&cmd!(nodes[0], "publish", file, "--name", "app").json(), "link");
    cmd!(nodes[1], "mirror", link, "--to", to).bytes();
    let mut small = lab.join(&nodes[0], &["--quota", "8MiB"]);
    nodes[0].wait_for_ring(3);
    let large = lab.file(8 << 20);
    for why in [&field(&small.ready, "peer_id"), "--min-copies 2"] {
        cmd!(nodes[0], "publish", large).fails(5, why);
    }
    cmd!(nodes[0], "publish", large, "--min-copies", "4").fails(2, "this ring keeps 3");
    // The last gaps, so that not even a name's record fits.
    let crumbs: Vec<_> = (0..1500).map(|n| (n.to_string(), format!("{n:300}"))).collect();
    let crumbs: Vec<_> = crumbs.iter().map(|(name, text)| (&name[..], &text[..])).collect();
    cmd!(nodes[0], "publish", lab.folder(&crumbs), "--min-copies", "2").bytes();

    let done = cmd!(nodes[0], "publish", large, "--name", "app", "--min-copies", "2").output();
    assert!(String::from_utf8_lossy(&done.stderr).contains("warning: some blocks have fewer"));
    until("the mirror follows", || {
        files_in(&to).iter().flat_map(fs::metadata).any(|file| file.len() == 8 << 20)
    });
    small.kill();
    small.start(&[]);
    until("the lack of room is reported", || {
        cmd!(nodes[0], "status").text().contains("no room")
            && nodes[0].log().contains("no host has room")
    });
    let _roomy = lab.join(&nodes[0], &[]);
    nodes[0].wait_for_copies(&link, 3);
}

#[test]
fn a_segment_that_was_away_for_one_start_outlasts_gc() {
    let lab = Lab::default();
    let (mut nodes, file, away) = (lab.ring(1, &[]), lab.file(1 << 20), lab.path());
    let id = cmd!(nodes[0], "publish", file).text();
    let segment = files_in(&nodes[0].path.join("store/segments")).remove(0);
    nodes[0].kill();
    fs::rename(&segment, &away).unwrap();
    nodes[0].start(&[]);
    fs::rename(&away, &segment).unwrap();
    cmd!(nodes[0], "gc").bytes();
    nodes[0].fetches(&id, &file);
}

#[test]
fn interrupting_a_start_again_and_again_keeps_the_leases() {
    let lab = Lab::default();
    let (home, marker) = (lab.home_at_a_terminal(), "store/opening");
    let id = cmd!(home, "publish", lab.file(1000), "--lease", "1s").text();
    cmd!(home, "unpublish", id).bytes();
    // sled waits for this lock, which holds each start inside the opening of the index.
    let index = fs::File::open(home.path.join("store/index/db")).unwrap();
    index.lock().unwrap();
    let node = ["node", "--listen", &own_loopback()].map(OsString::from);
    for args in [&node[..], &["status".into()], &node[..], &["gc".into()]] {
        let mut start =
            home.command(&args.iter().map(OsString::as_os_str).collect::<Vec<_>>()).spawn();
        until("it opens the index", || home.path.join(marker).exists());
        start.signal(Signal::INT);
        start.succeeds();
        assert!(!home.path.join(marker).exists(), "{args:?}");
    }
    drop(index);
    until("the lease has ended", || cmd!(home, "gc").json()["expired"] != 0);
}

#[test]
fn a_get_names_the_lost_files_and_keeps_the_rest_for_a_later_try() {
    let lab = Lab::default();
    let texts = ["a", "b", "c"].map(|letter| letter.repeat(5000));
    let folder = lab.folder(&[("a", &texts[0]), ("b", &texts[1]), ("sub/c", &texts[2])]);
    let (nodes, copy) = (lab.ring(1, &[]), lab.path());
    let link = nodes[0].publish(&folder);
    let segment = files_in(&nodes[0].path.join("store/segments")).remove(0);
    let bytes = fs::read(&segment).unwrap();
    for text in [&texts[0], &texts[2]] {
        let at = bytes.windows(5000).position(|window| window == text.as_bytes()).unwrap();
        let file = fs::File::options().write(true).open(&segment).unwrap();
        std::os::unix::fs::FileExt::write_all_at(&file, b"rot", at as u64).unwrap();
    }
    cmd!(nodes[0], "get", link, "-o", copy).fails(1, "Incomplete are a, sub/c.");
    nodes[0].publish(&folder);
    assert_eq!(cmd!(nodes[0], "get", link, "-o", copy).json()["fetched_bytes"], 10_000);
}
