//! Changing the settings of a node that runs.

use std::{fs, net::TcpListener};

use chordfs_tests::{
    cmd,
    lab::{Lab, own_loopback, until},
};

#[test]
fn a_setting_takes_effect_at_once_and_is_saved() {
    let lab = Lab::default();
    let (mut nodes, file) = (lab.ring(2, &[]), lab.file(1000));
    for (name, value) in [("quota", "64MiB"), ("label", "attic"), ("weight", "2")] {
        assert_eq!(cmd!(nodes[0], "set", name, value).json()["effect"], "now");
    }
    assert_eq!(nodes[0].count("quota"), 64 << 20);
    until("the other host sees the label and the weight", || {
        let ring = cmd!(nodes[1], "ring").report();
        let positions = |label: Option<&str>| {
            ring["members"].as_array()?.iter().find(|host| host["label"].as_str() == label)?["positions"].as_u64()
        };
        positions(None).is_some_and(|usual| positions(Some("attic")) == Some(2 * usual))
    });
    nodes[1].fetches(&nodes[0].publish(&file), &file);
    nodes[0].kill();
    assert_eq!(cmd!(nodes[0], "set", "label", "--default").json()["effect"], "at_start");
    nodes[0].start(&[]);
    assert_eq!(nodes[0].count("quota"), 64 << 20);
    assert_eq!(cmd!(nodes[0], "set").json()["settings"]["label"], serde_json::json!([]));
}

#[test]
fn a_value_that_cannot_work_changes_nothing() {
    let lab = Lab::default();
    let (mut home, taken) = (lab.home(), TcpListener::bind("127.0.0.1:0").unwrap());
    home.start(&["--listen", &own_loopback()]);
    let config = || fs::read_to_string(home.path.join("config.toml")).unwrap();
    let before = config();
    cmd!(home, "set", "quota", "plenty").fails(2, "expected a size");
    cmd!(home, "set", "quota", "100", "GB").fails(2, "takes one value");
    cmd!(home, "set", "qouta", "1G").fails(2, "there are announce,");
    cmd!(home, "set", "quota").fails(2, "give a value");
    for name in ["http", "listen"] {
        cmd!(home, "set", name, taken.local_addr().unwrap().to_string())
            .fails(1, "has the earlier one again");
    }
    assert_eq!(config(), before);
    assert_eq!(cmd!(home, "status").json()["role"], "member");
}

#[test]
fn a_lower_quota_hands_blocks_to_another_host() {
    let lab = Lab::default();
    let (nodes, file) = (lab.ring(1, &["--replicas", "1"]), lab.file(40 << 20));
    let (link, _other) = (nodes[0].publish(&file), lab.join(&nodes[0], &[]));
    nodes[0].wait_for_ring(2);
    cmd!(nodes[0], "set", "quota", "12MiB").bytes();
    until("the store fits", || nodes[0].count("disk_bytes") <= 12 << 20);
    nodes[0].fetches(&link, &file);
}
