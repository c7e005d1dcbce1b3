//! Giving files to one friend, with no ring.

use std::{fs, os::unix::fs::FileExt, path::Path};

use chordfs_fs_layer::{Link, Pointer};
use chordfs_tests::{
    cmd,
    lab::{Home, Lab, Running, own_loopback, skip, until},
    namespaces::{Internet, Nat},
    trees::files_in,
};
use rustix::process::Signal;

use crate::space::MIB;

fn send(home: &Home, path: &Path, flags: &[&str]) -> (Running, String) {
    let mut send = cmd!(home, "send", path);
    send.0.args(flags);
    let mut send = send.spawn();
    let link = send.first_line().trim().to_owned();
    (send, link)
}

/// Starts a `get` into `folder`, and returns once some of the download is on disk.
fn begin_get(lab: &Lab, link: &str, folder: &Path) -> Running {
    let get = cmd!(lab.home(), "get", link, "-o", folder.join("copy")).spawn();
    let has_bytes =
        |path: &_| fs::read(path).is_ok_and(|bytes| bytes.iter().any(|byte| *byte != 0));
    until("the download has begun", || files_in(folder).iter().any(has_bytes));
    get
}

#[test]
fn a_folder_arrives_and_only_a_whole_download_ends_the_offer() {
    let lab = Lab::default();
    let (sender, friend, folder) =
        (lab.home(), lab.home(), lab.folder(&[("a", "one"), ("b", "one"), ("c", "")]));
    fs::rename(lab.file(5 * MIB), folder.join("film")).unwrap();
    let (mut send, link) = send(&sender, &folder, &["--listen", &own_loopback()]);
    assert_eq!(cmd!(friend, "cat", format!("{link}/a")).text(), "one");
    friend.fetches(&format!("{link}/film"), &folder.join("film"));
    cmd!(friend, "get", link, "-o", lab.path(), "--dry-run").bytes();
    friend.fetches(&link, &folder);
    assert!(send.succeeds() && !sender.path.exists());
    cmd!(friend, "get", link, "-o", lab.path()).fails(4, "only while `chordfs send` runs");
}

#[test]
fn the_address_and_the_id_are_not_enough_to_read() {
    let (lab, addr) = (Lab::default(), own_loopback());
    let (file, stranger) = (lab.file(1000), lab.home());
    let (_send, link) = send(&lab.home(), &file, &["--listen", &addr]);
    let mut link: Link = link.parse().unwrap();
    let (id, addr) = (cmd!(stranger, "hash", file).text(), link.addrs[0].to_string());
    assert!(!cmd!(stranger, "cat", id, "--peer", addr).output().status.success());
    let Pointer::Name(name) = &mut link.pointer else { panic!("it is no name") };
    name.label = "guess".parse().unwrap();
    cmd!(stranger, "cat", link.to_string()).fails(3, "guess");
}

#[test]
fn an_interrupted_get_resumes() {
    let lab = Lab::default();
    let (file, folder) = (lab.file(24 * MIB), lab.folder(&[]));
    let (mut send, link) =
        send(&lab.home(), &file, &["--listen", &own_loopback(), "--limit-up", "8MB"]);
    drop(begin_get(&lab, &link, &folder));
    let resumed = cmd!(lab.home(), "get", link, "-o", folder.join("copy")).json();
    assert!(resumed["fetched_bytes"].as_u64() < Some(24 * MIB) && send.succeeds());
    assert!(fs::read(folder.join("copy")).unwrap() == fs::read(file).unwrap());
}

#[test]
fn a_file_that_changes_is_an_error_at_both_ends() {
    let lab = Lab::default();
    for keeps_its_date in [false, true] {
        let (file, copy) = (lab.file(3 * MIB), lab.path());
        let (mut send, link) = send(&lab.home(), &file, &["--listen", &own_loopback()]);
        let edited = fs::File::options().write(true).open(&file).unwrap();
        let date = edited.metadata().unwrap().modified().unwrap();
        edited.write_all_at(b"another line", 2 * MIB).unwrap();
        edited.set_modified(if keeps_its_date { date } else { std::time::UNIX_EPOCH }).unwrap();
        cmd!(lab.home(), "get", link, "-o", copy).fails(1, "while it was being sent");
        assert!(!send.succeeds() && !copy.exists());
    }
}

#[test]
fn a_sender_that_is_stopped_fails_and_so_does_its_friend_at_once() {
    let lab = Lab::default();
    let (mut send, link) =
        send(&lab.home(), &lab.file(64 * MIB), &["--listen", &own_loopback(), "--limit-up", "4MB"]);
    let mut get = begin_get(&lab, &link, &lab.folder(&[]));
    send.signal(Signal::TERM);
    assert!(!send.succeeds() && !get.succeeds());
    cmd!(lab.home(), "send", "-").fails(2, "only files and folders");
}

#[test]
fn a_sender_behind_nat_needs_the_relay_of_its_ring_and_says_so() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else {
        return skip("it needs network namespaces");
    };
    let (mut host, file) = (net.public(&lab, "h"), lab.file(5 * MIB));
    host.start(&[]);
    let (sender, friend) =
        (net.behind(&lab, "s", Nat::Symmetric), net.behind(&lab, "f", Nat::Cone));
    let mut alone = cmd!(sender, "send", file, "--json").spawn();
    let offer: serde_json::Value = serde_json::from_str(&alone.first_line()).unwrap();
    assert_eq!(offer["is_only_local"], true);
    let link = offer["link"].as_str().unwrap();
    cmd!(friend, "get", link, "-o", lab.path()).fails(4, "the sender's own network");
    net.beside(&lab, "b", "s", 3).fetches(link, &file);
    assert!(alone.succeeds());

    cmd!(sender, "join", host.invite()).bytes();
    let (mut send, link) = send(&sender, &file, &[]);
    friend.fetches(&link, &file);
    assert!(send.succeeds() && host.count("stored_bytes") == 0);
}

#[test]
fn no_home_is_sent_along_and_several_paths_have_a_steady_name() {
    let lab = Lab::default();
    let (folder, mut other, friend) = (lab.folder(&[("note", "hello")]), lab.home(), lab.home());
    other.path = folder.join("other");
    other.publish(&lab.file(10));
    let mut send =
        cmd!(lab.home(), "send", folder, lab.file(10), "--listen", own_loopback()).spawn();
    let (link, into) = (send.first_line(), lab.path());
    cmd!(friend, "check", link.trim()).fails(2, "can only be fetched");
    cmd!(friend, "get", link.trim(), "--into", into).bytes();
    assert_eq!(files_in(&into.join("files")).len(), 2);
}
