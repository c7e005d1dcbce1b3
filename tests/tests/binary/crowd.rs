//! Readers who serve each other.

use std::{fs, path::Path};

use chordfs_tests::{
    cmd,
    lab::{Home, Lab, Running, field, skip},
    namespaces::{Internet, Nat},
    trees::{contents, files_in},
};
use rustix::process::Signal;

use crate::space::MIB;

/// A host that is too slow to serve much while a test runs.
fn slow_host(lab: &Lab, flags: &[&str]) -> Home {
    lab.ring(1, &[flags, &["--limit-up", "2MB"]].concat()).remove(0)
}

/// Starts `home` seeding `target`. It has `original` at hand, and so need not wait for a slow host.
fn seed(home: &Home, target: &str, original: &Path, copy: &Path) -> Running {
    let mut seed = cmd!(home, "get", target, "-o", copy, "--reuse", original, "--seed").spawn();
    seed.first_line();
    seed
}

/// Fetches `target` and compares it with `original`. Returns the MiB that other readers have given.
#[track_caller]
fn taken(lab: &Lab, home: &Home, target: &str, original: &Path, flags: &[&str]) -> u64 {
    let copy = lab.path();
    let mut get = cmd!(home, "get", target, "-o", copy);
    get.0.args(flags);
    let taken = get.json()["taken_bytes"].as_u64().expect("a number");
    assert!(contents(&copy) == contents(original));
    taken / MIB
}

#[test]
fn a_seed_serves_a_file_by_link_or_checksum_until_its_copy_changes() {
    let lab = Lab::default();
    let (host, file, copy) = (slow_host(&lab, &[]), lab.file(16 * MIB), lab.path());
    let (link, checksum) = (host.publish(&file), blake3::hash(&fs::read(&file).unwrap()));
    let mut seed = seed(&lab.home(), &link, &file, &copy);
    assert!(taken(&lab, &lab.home(), &link, &file, &[]) >= 8);
    assert!(
        taken(&lab, &lab.home(), &format!("blake3:{checksum}"), &file, &["--peer", &host.addr()])
            >= 8
    );
    fs::copy(lab.file(16 * MIB), &copy).unwrap();
    assert_eq!(taken(&lab, &lab.home(), &link, &file, &[]), 0);
    seed.signal(Signal::TERM);
    assert!(seed.succeeds());
}

#[test]
fn an_encrypted_folder_is_shared_unless_the_reader_declines() {
    let lab = Lab::default();
    let (host, folder) =
        (slow_host(&lab, &[]), lab.folder(&[("a", "same"), ("b", "same"), ("empty", "")]));
    (0..6).for_each(|n| fs::rename(lab.file(MIB), folder.join(n.to_string())).unwrap());
    let link = cmd!(host, "publish", folder, "--name", "photos", "--encrypt").text();
    let _seed = seed(&lab.home(), &link, &folder, &lab.path());
    assert!(taken(&lab, &lab.home(), &link, &folder, &[]) >= 1);
    assert_eq!(taken(&lab, &lab.home(), &link, &folder, &["--no-share"]), 0);
    let private = lab.home();
    fs::create_dir_all(&private.path).unwrap();
    fs::write(private.path.join("config.toml"), "share = \"off\"").unwrap();
    assert_eq!(taken(&lab, &private, &link, &folder, &[]), 0);
}

#[test]
fn in_a_private_ring_the_members_share_also_after_a_reset() {
    let lab = Lab::default();
    let (host, file) = (slow_host(&lab, &["--private"]), lab.file(16 * MIB));
    let (link, members) = (host.publish(&file), [(); 2].map(|()| lab.laptop(&host)));
    cmd!(host, "invite", "--reset").bytes();
    let _seed = seed(&members[0], &link, &file, &lab.path());
    assert!(taken(&lab, &members[1], &link, &file, &[]) >= 8);
    cmd!(lab.home(), "get", link, "-o", lab.path()).fails(5, "member");
}

#[test]
fn a_mirror_takes_from_other_readers() {
    let lab = Lab::default();
    let (host, file) = (slow_host(&lab, &["--replicas", "1"]), lab.file(32 * MIB));
    let link = host.publish(&file);
    let _seed = seed(&lab.home(), &link, &file, &lab.path());
    let mirror = lab.join(&host, &[]);
    cmd!(mirror, "mirror", link).bytes();
    assert!(host.count("served_bytes") < 20 * MIB);
    drop(host);
    let stored = files_in(&mirror.path.join("store/segments"));
    assert!(stored.iter().map(|path| path.metadata().unwrap().len()).sum::<u64>() > 32 * MIB);
}

#[test]
fn there_is_nothing_to_seed_of_a_small_file() {
    let lab = Lab::default();
    let (host, file) = (slow_host(&lab, &[]), lab.file(1000));
    let link = field(&cmd!(host, "publish", file).json(), "link");
    assert!(
        cmd!(lab.home(), "get", link, "-o", lab.path(), "--seed")
            .said()
            .contains("nothing to seed")
    );
}

#[test]
fn readers_meet_through_their_routers_unless_neither_can_be_reached() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else {
        return skip("it needs network namespaces");
    };
    let (mut host, file) = (net.public(&lab, "h"), lab.file(12 * MIB));
    host.start(&["--limit-up", "2MB"]);
    let link = host.publish(&file);
    let _seed = seed(&net.behind(&lab, "s", Nat::Cone), &link, &file, &lab.path());
    let readers = [
        (net.public(&lab, "p"), true),
        (net.behind(&lab, "c", Nat::Cone), true),
        (net.behind(&lab, "t", Nat::TcpOnly), true),
        (net.behind(&lab, "u", Nat::UdpPunchOnly), true),
        (net.beside(&lab, "b", "s", 3), true),
        (net.behind(&lab, "y", Nat::Symmetric), false),
    ];
    for (nth, (reader, meets)) in readers.iter().enumerate() {
        assert_eq!(taken(&lab, reader, &link, &file, &[]) > 0, *meets, "reader {nth}");
    }
}
