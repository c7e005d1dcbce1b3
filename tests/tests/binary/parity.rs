//! Parity, with real processes. The rings keep one copy, so that each host takes blocks with it.

use std::{fs, path::PathBuf, process::Command};

use chordfs_tests::{
    cmd,
    lab::{Home, Lab, Run, field, has, until},
    trees::{contents, small_files},
};

use crate::mount::Mount;

/// Two hosts, and a third that takes about a seventeenth of the blocks.
fn ring(lab: &Lab) -> Vec<Home> {
    let mut hosts = lab.ring(2, &["--replicas", "1", "--weight", "8", "--http", "127.0.0.1:0"]);
    hosts.push(lab.join(&hosts[0], &[]));
    hosts[0].wait_for_ring(3);
    hosts
}

fn content(lab: &Lab) -> PathBuf {
    let folder = small_files(lab.path(), 600).expect("a folder");
    fs::rename(lab.file(12 << 20), folder.join("large")).expect("a file");
    folder
}

fn lose_the_third(hosts: &mut [Home]) {
    hosts[2].kill();
    hosts[0].wait_for_ring(2);
}

#[test]
fn every_reader_rebuilds_and_a_member_without_the_key_repairs() {
    let lab = Lab::default();
    let (mut hosts, folder) = (ring(&lab), content(&lab));
    let laptop = lab.laptop(&hosts[0]);
    fs::write(laptop.path.join("config.toml"), "parity = true\n").unwrap();
    let plain = cmd!(laptop, "publish", folder, "--name", "plain").json();
    let secret = cmd!(laptop, "publish", folder, "--encrypt").json();
    assert_eq!(plain["id"], cmd!(laptop, "hash", folder).text());
    let without = field(&cmd!(laptop, "publish", lab.file(1000), "--no-parity").json(), "id");
    assert!(cmd!(laptop, "check", without).json()["parity"].is_null());
    lose_the_third(&mut hosts);

    let (stranger, link) = (lab.home(), field(&plain, "link"));
    let health = cmd!(stranger, "check", link).report();
    assert!(
        health["missing"].as_u64() > Some(0) && health["recoverable"] == health["missing"],
        "{health}"
    );
    stranger.fetches(&link, &folder);
    stranger.fetches(&field(&secret, "link"), &folder);
    let large = fs::read(folder.join("large")).unwrap();
    assert!(cmd!(stranger, "cat", format!("{link}/large")).bytes() == large);
    if has("curl") {
        let mut curl = Command::new("curl");
        curl.args([
            "-sf",
            &format!("{}get/{}/large", field(&hosts[0].ready, "http"), field(&plain, "id")),
        ]);
        assert!(Run::of(curl).bytes() == large);
    }
    if let Some(mount) = Mount::of(&lab, &stranger, &link) {
        assert!(contents(&mount.1) == contents(&folder));
    }
    cmd!(stranger, "check", link, "--repair").fails(5, "not one of its members");
    let repaired = cmd!(hosts[1], "check", field(&secret, "id"), "--repair").json();
    assert!(
        repaired["rebuilt"].as_u64() > Some(0) && repaired["parity"]["missing"] == 0,
        "{repaired}"
    );
    assert_eq!(cmd!(stranger, "check", field(&secret, "link")).json()["missing"], 0);

    let to = lab.path();
    cmd!(hosts[1], "mirror", link, "--to", to).bytes();
    assert!(contents(&to) == contents(&folder));
}

#[test]
fn a_mirror_keeps_the_parity_and_heals_it_and_a_release_frees_it() {
    let lab = Lab::default();
    let (mut hosts, folder) = (ring(&lab), content(&lab));
    let laptop = lab.laptop(&hosts[0]);
    let id = field(&cmd!(laptop, "publish", folder, "--parity", "--name", "a").json(), "id");
    let own =
        field(&cmd!(hosts[0], "publish", content(&lab), "--parity", "--encrypt").json(), "id");
    cmd!(hosts[1], "mirror", id).bytes();
    cmd!(laptop, "unpublish", "a", "--now").bytes();
    let gc = |hosts: &[Home]| hosts.iter().for_each(|host| drop(cmd!(host, "gc").bytes()));
    gc(&hosts);
    let is_whole = |id: &str| {
        let health = cmd!(laptop, "check", id).report();
        health["missing"] == 0 && health["parity"]["missing"] == 0
    };
    assert!(is_whole(&id));
    lose_the_third(&mut hosts);
    until("both nodes have healed theirs", || is_whole(&id) && is_whole(&own));

    cmd!(hosts[1], "mirror", "--stop", id).bytes();
    cmd!(hosts[0], "unpublish", own, "--now").bytes();
    gc(&hosts[..2]);
    assert_eq!(hosts[0].count("stored_bytes") + hosts[1].count("stored_bytes"), 0);
}

#[test]
fn a_mirror_takes_up_parity_that_is_published_after_it() {
    let lab = Lab::default();
    let (hosts, file) = (lab.ring(1, &[]), lab.file(1 << 20));
    let laptop = lab.laptop(&hosts[0]);
    let link = laptop.publish(&file);
    cmd!(hosts[0], "mirror", link).bytes();
    cmd!(laptop, "publish", file, "--parity").bytes();
    let leased_mib = || {
        let (all, id) = (cmd!(hosts[0], "members").json()["members"].take(), hosts[0].member_id());
        let own = all.as_array().into_iter().flatten().find(|one| one["member_id"] == id);
        own.and_then(|own| own["leased_bytes"].as_f64()).expect("a member") / f64::from(1 << 20)
    };
    until("the mirror leases the parity", || leased_mib() > 1.4);
    cmd!(laptop, "unpublish", link, "--now").bytes();
    cmd!(hosts[0], "gc").bytes();
    assert_eq!(cmd!(laptop, "check", link).report()["parity"]["missing"], 0);
}
