//! Giving space back, with real processes.

use std::{fs, time::Duration};

use chordfs_tests::{
    cmd,
    lab::{Home, Lab, field, own_loopback, until},
    trees::files_in,
};

use crate::compatibility::first_release;

pub const MIB: u64 = 1 << 20;

/// The most that any of `hosts` stores after a `gc`, in whole MiB.
pub fn stored(hosts: &[Home]) -> u64 {
    let after_gc = |host: &Home| {
        cmd!(host, "gc").bytes();
        host.count("stored_bytes") / MIB
    };
    hosts.iter().map(after_gc).max().unwrap_or(0)
}

fn leased(asker: &Home, member: &Home) -> u64 {
    let (all, id) = (cmd!(asker, "members").json(), member.member_id());
    let found = all["members"].as_array().into_iter().flatten().find(|one| one["member_id"] == id);
    found.and_then(|one| one["leased_bytes"].as_u64()).expect("a member") / MIB
}

#[test]
fn a_release_that_races_a_publish_of_the_same_file_spares_it() {
    let lab = Lab::default();
    let hosts = lab.ring(1, &[]);
    let laptop = lab.laptop(&hosts[0]);
    for round in 0..8 {
        let (file, name) = (lab.file(MIB), format!("new{round}"));
        cmd!(laptop, "publish", file, "--name", "old").bytes();
        let mut publish = cmd!(laptop, "publish", file, "--name", name).spawn();
        // The release starts a little later in each round, to meet another step of the publish.
        std::thread::sleep(Duration::from_millis(10 * round));
        cmd!(laptop, "unpublish", "old", "--now").bytes();
        assert!(publish.succeeds());
        assert_eq!(stored(&hosts), round + 1);
        laptop.fetches(&publish.first_line(), &file);
    }
}

#[test]
fn a_release_spares_what_another_member_or_publication_needs() {
    let lab = Lab::default();
    let hosts = lab.ring(3, &[]);
    let (laptop, folder) = (lab.laptop(&hosts[0]), lab.folder(&[]));
    let [theirs, mine, lapsing, only] = [1, 2, 4, 8].map(|mib| lab.file(mib * MIB));
    for file in [&theirs, &mine, &lapsing, &only] {
        fs::copy(file, folder.join(file.file_name().unwrap())).unwrap();
    }
    let links = [hosts[1].publish(&theirs), laptop.publish(&mine), laptop.publish(&lapsing)];
    cmd!(laptop, "unpublish", links[2]).bytes();
    cmd!(laptop, "publish", folder, "--name", "all", "--checksums", "--keywords", "maps").bytes();
    assert_eq!((leased(&hosts[2], &laptop), leased(&laptop, &hosts[1])), (45, 3));

    let done = cmd!(laptop, "unpublish", "all", "--now").json();
    assert_eq!((done["released_bytes"].as_u64().unwrap() / MIB, stored(&hosts)), (9, 7));
    for (link, file) in links.iter().zip([&theirs, &mine, &lapsing]) {
        hosts[2].fetches(link, file);
    }
    assert_eq!(cmd!(hosts[2], "search", "maps").json()["results"], serde_json::json!([]));
    cmd!(hosts[1], "unpublish", links[1], "--now").fails(3, "does not publish that");
    cmd!(laptop, "unpublish", links[2], "--now").bytes();
    assert_eq!(stored(&hosts), 3);
    cmd!(hosts[0], "expel", laptop.member_id(), "--release").bytes();
    assert_eq!(stored(&hosts), 1);
    hosts[2].fetches(&links[0], &theirs);
}

#[test]
fn a_publish_that_fails_or_is_killed_leaves_nothing_in_the_way() {
    let lab = Lab::default();
    let hosts = lab.ring(3, &["--quota", "24MiB"]);
    let (laptop, large, small) = (lab.laptop(&hosts[0]), lab.file(30 * MIB), lab.file(14 * MIB));
    cmd!(laptop, "publish", large).fails(5, "the ring has room for");
    assert_eq!(hosts[0].count("stored_bytes"), 0);

    // The size of a stream shows only as it is sent.
    let mut piped = cmd!(laptop, "publish", "-");
    piped.0.stdin(fs::File::open(&large).unwrap());
    piped.fails(5, "room");
    assert!(hosts.iter().any(|host| host.count("received_bytes") > 10 * MIB));
    let link = laptop.publish(&small);
    // It is larger than the room that is left, and none of it is new.
    assert_eq!(cmd!(hosts[1], "publish", small).json()["new_bytes"], 0);
    hosts[2].fetches(&link, &small);

    let mut endless = cmd!(laptop, "publish", "-");
    endless.0.stdin(std::process::Stdio::piped());
    let mut endless = endless.spawn();
    std::io::Write::write_all(endless.0.stdin.as_mut().unwrap(), &[1; 1 << 20]).unwrap();
    drop(endless);
    assert!(
        files_in(&laptop.path).iter().all(|path| !path
            .file_name()
            .unwrap()
            .to_string_lossy()
            .starts_with(".tmp"))
    );
}

#[test]
fn a_name_keeps_its_newest_versions_and_a_mirror_only_the_one_that_it_has() {
    let lab = Lab::default();
    let hosts = lab.ring(3, &[]);
    let publish = |flags: &[&str]| {
        let mut run = cmd!(hosts[0], "publish", lab.file(2 * MIB), "--name", "nightly");
        run.0.args(flags);
        let published = run.json();
        (field(&published, "link"), field(&published, "id"))
    };
    cmd!(hosts[0], "publish", lab.file(1), "--name", "x", "--keep", "0").fails(2, "from 1 up");
    let (link, _) = publish(&["--keep", "2"]);
    cmd!(hosts[1], "mirror", link).bytes();
    for _ in 0..2 {
        let (_, id) = publish(&[]);
        until("the mirror follows", || cmd!(hosts[1], "list").json()["items"][0]["id"] == id);
    }
    until("the first version is gone", || stored(&hosts) == 4);
    cmd!(hosts[2], "cat", format!("{link}@1")).fails(3, "the ring has no");
    cmd!(hosts[2], "cat", format!("{link}@2")).bytes();
    publish(&["--keep", "all"]);
    let (_, id) = publish(&[]);
    until("the mirror follows", || cmd!(hosts[1], "list").json()["items"][0]["id"] == id);
    assert_eq!(stored(&hosts), 8);

    cmd!(hosts[0], "unpublish", "nightly", "--now").bytes();
    until("only the mirror's is left", || stored(&hosts) == 2);
    assert_eq!(cmd!(hosts[2], "cat", link).bytes().len() as u64, 2 * MIB);
    cmd!(hosts[1], "mirror", "--stop", link).bytes();
    // What is left is the name's head, the catalogue's five entries and its stamp.
    assert_eq!((stored(&hosts), hosts[1].count("records")), (0, 7));
}

#[test]
fn a_mirror_keeps_the_checksums_and_keywords_of_what_it_holds() {
    let lab = Lab::default();
    let (hosts, folder) = (lab.ring(2, &[]), lab.folder(&[("a", "one"), ("sub/b", "abc")]));
    let published = cmd!(hosts[0], "publish", folder, "--checksums", "--keywords", "maps").json();
    cmd!(hosts[1], "mirror", field(&published, "id")).bytes();
    cmd!(hosts[0], "unpublish", field(&published, "id"), "--now").bytes();
    stored(&hosts);
    let sum = "sha256:ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    assert_eq!(cmd!(hosts[0], "cat", sum).text(), "abc");
    assert_eq!(cmd!(hosts[0], "search", "maps").json()["results"][0]["id"], published["id"]);
}

#[test]
fn a_damaged_ledger_is_made_anew_before_anything_is_released() {
    let lab = Lab::default();
    let (hosts, file, folder) = (lab.ring(1, &[]), lab.file(MIB), lab.folder(&[]));
    fs::copy(&file, folder.join("copy")).unwrap();
    for kind in ["items", "editions"] {
        let laptop = lab.laptop(&hosts[0]);
        cmd!(laptop, "publish", file, "--name", "app").bytes();
        for path in files_in(&laptop.path)
            .iter()
            .filter(|path| path.extension().is_some_and(|own| own == kind))
        {
            fs::File::options().write(true).open(path).unwrap().set_len(20).unwrap();
        }
        cmd!(laptop, "publish", folder, "--name", "app").bytes();
        assert!(
            cmd!(laptop, "unpublish", "app@2", "--now").json()["released_bytes"].as_u64()
                < Some(1000)
        );
        assert_eq!(stored(&hosts), 1);
        cmd!(laptop, "unpublish", "app", "--now").bytes();
        assert_eq!(stored(&hosts), 0);
    }
}

#[test]
fn a_lowered_quota_is_met_by_handing_blocks_over() {
    let lab = Lab::default();
    let (mut hosts, file) = (lab.ring(4, &[]), lab.file(32 * MIB));
    let link = hosts[0].publish(&file);
    hosts[3].kill();
    hosts[3].start(&["--quota", "10MiB"]);
    until("the store fits", || hosts[3].count("disk_bytes") <= 10 * MIB);
    assert!(hosts[3].count("stored_bytes") > 2 * MIB);
    hosts[0].wait_for_copies(&link, 3);
}

#[test]
fn leases_of_the_first_release_are_nobodys_and_go_only_by_force() {
    let lab = Lab::default();
    let (mut first, words) = first_release(&lab);
    first.start(&["--listen", &own_loopback()]);
    let second = lab.join(&first, &[]);
    second.wait_for_copies(words["numbers"], 2);
    cmd!(first, "unpublish", words["numbers"], "--now").bytes();
    let asked = cmd!(second, "gc", "--unowned").json()["unowned"].take();
    assert!(asked["bytes"].as_u64() > Some(500_000) && asked["last_copies"] == 0, "{asked}");
    second.wait_for_copies(words["numbers"], 2);

    until("the rest has owners", || {
        cmd!(second, "gc", "--unowned").json()["unowned"]["items"].as_u64() < Some(12)
    });
    assert!(
        cmd!(second, "gc", "--unowned", "--force").json()["freed_bytes"].as_u64() > Some(500_000)
    );
    until("repair has been refused", || first.count("unplaced_items") > 0);
    assert_eq!(cmd!(second, "check", words["numbers"]).report()["min_copies"], 1);
    second.wait_for_copies(words["folder"], 2);
    assert_eq!(
        cmd!(first, "gc", "--unowned").json()["unowned"]["last_copies"],
        cmd!(first, "status").json()["unplaced_items"]
    );
}

#[test]
fn a_home_of_the_first_release_migrates_whole_under_kills() {
    let lab = Lab::default();
    let (mut home, words) = first_release(&lab);
    let has_old_records = |home: &Home| format!("{:?}", files_in(&home.path)).contains(".records");
    assert!(has_old_records(&home));
    // Each run gets a little further than the last, until one is through.
    for run in 0.. {
        home.start(&["--listen", &own_loopback()]);
        std::thread::sleep(Duration::from_millis(2 * run));
        home.kill();
        if !has_old_records(&home) {
            break;
        }
        assert!(run < 200, "it does not get through");
    }
    // Only what the ledger has leased in the member's name outlasts this.
    cmd!(home, "gc", "--unowned", "--force").bytes();
    let cat = |target: String| cmd!(home, "cat", target).text();
    assert_eq!(cat(format!("{}@1/a", words["name-link"])), "one");
    assert_eq!(cat(format!("{}/a", words["encrypted-link"])), "two");
    assert!(cat(words["numbers-sha256"].into()).ends_with("90000"));
    assert_eq!(cmd!(home, "search", "golden").json()["results"][0]["id"], words["folder"]);
}

#[test]
fn publishing_the_same_under_another_file_name_keeps_its_parity_and_keywords() {
    let lab = Lab::default();
    let (hosts, file) = (lab.ring(1, &[]), lab.file(MIB));
    let first =
        cmd!(hosts[0], "publish", file, "--parity", "--keywords", "maps", "--lease", "8s").json();
    let renamed = file.with_extension("new");
    fs::rename(&file, &renamed).unwrap();
    cmd!(hosts[0], "publish", renamed).bytes();
    // Once a lease that was taken later has run out, so has the first one.
    let laptop = lab.laptop(&hosts[0]);
    let clock = field(&cmd!(laptop, "publish", lab.file(10), "--lease", "9s").json(), "link");
    until("the short leases are over", || {
        stored(&hosts);
        cmd!(hosts[0], "cat", clock).0.output().is_ok_and(|done| !done.status.success())
    });
    assert_eq!(cmd!(hosts[0], "search", "maps").json()["results"][0]["id"], first["id"]);
    assert_eq!(cmd!(hosts[0], "check", field(&first, "id")).report()["parity"]["missing"], 0);
}

#[test]
fn a_mirror_that_is_stopped_without_its_node_gives_its_space_back() {
    let lab = Lab::default();
    let mut hosts = lab.ring(2, &[]);
    let link = hosts[0].publish(&lab.file(2 * MIB));
    cmd!(hosts[1], "mirror", link).bytes();
    cmd!(hosts[0], "unpublish", link, "--now").bytes();
    hosts[1].kill();
    assert_eq!(stored(&hosts[..1]), 2);
    cmd!(hosts[1], "mirror", "--stop", link).bytes();
    assert_eq!(stored(&hosts[..1]), 0);
}

#[test]
fn a_gc_without_the_node_leaves_a_release_for_when_the_ring_can_hear_it() {
    let lab = Lab::default();
    let mut hosts = lab.ring(2, &[]);
    let link = hosts[0].publish(&lab.file(2 * MIB));
    cmd!(hosts[1], "mirror", link).bytes();
    cmd!(hosts[0], "unpublish", link, "--now").bytes();
    hosts.iter_mut().for_each(Home::kill);
    cmd!(hosts[1], "mirror", "--stop", link).bytes();
    cmd!(hosts[1], "gc").bytes();
    hosts.iter_mut().for_each(|host| host.start(&[]));
    until("the release arrives", || stored(&hosts[..1]) == 0);
}
