//! Histories, differences and going back.

use std::fs;

use chordfs_tests::{
    cmd,
    disks::sh,
    lab::{Lab, Run, field},
};

/// Each change as `CHANGE PATH`.
fn changes(run: Run) -> Vec<String> {
    let all = run.json()["changes"].as_array().expect("a list").clone();
    all.iter().map(|one| format!("{} {}", field(one, "change"), field(one, "path"))).collect()
}

#[test]
fn a_message_is_shown_as_text_and_is_secret_if_the_name_is() {
    let lab = Lab::default();
    let (nodes, folder) = (lab.ring(1, &[]), lab.folder(&[("a", "123")]));
    let first =
        cmd!(nodes[0], "publish", folder, "--name", "a", "--encrypt", "-m", "raw\x1b[2J\ndata")
            .json();
    let version = &cmd!(lab.home(), "history", field(&first, "link")).json()["versions"][0];
    assert!(
        version["message"] == "raw\x1b[2J\ndata"
            && version["bytes"] == 3
            && version["time"].as_u64() > Some(1 << 30)
    );
    let shown = cmd!(nodes[0], "history", "a").text();
    assert!(
        shown.lines().count() == 1 && shown.contains("raw") && !shown.contains('\x1b'),
        "{shown}"
    );
    let keyless =
        cmd!(lab.home(), "history", field(&first, "name"), "--peer", nodes[0].addr()).json();
    assert!(
        keyless["versions"][0]["message"].is_null() && keyless["versions"][0]["bytes"].is_null()
    );
    cmd!(nodes[0], "publish", folder, "--name", "a", "-m", "x".repeat(1001))
        .fails(2, "1,000 bytes");
}

#[test]
fn a_diff_a_dry_run_and_a_comparison_with_the_folder_agree() {
    let lab = Lab::default();
    let home = lab.home();
    let folder = lab.folder(&[("same", "s"), ("edited", "1"), ("gone/a", "a"), ("gone/in/b", "b")]);
    cmd!(home, "publish", folder, "--name", "data", "--encrypt").bytes();
    sh(&folder, "echo 2 > edited; rm -r gone; mkdir -p new/empty; echo c > new/c");
    let expected =
        ["changed edited", "removed gone/a", "removed gone/in/b", "added new/c", "added new/empty"];
    assert_eq!(changes(cmd!(home, "diff", "data", folder)), expected);
    assert_eq!(
        changes(cmd!(home, "diff", folder, "data", "--include", "gone")),
        ["added gone/a", "added gone/in/b"]
    );
    let stored = home.count("stored_bytes");
    assert_eq!(changes(cmd!(home, "publish", folder, "--name", "data", "--dry-run")), expected);
    let preview = cmd!(home, "publish", folder, "--name", "data", "--dry-run").json();
    assert_eq!(home.count("stored_bytes"), stored);
    let second = cmd!(home, "publish", folder, "--name", "data").json();
    assert_eq!((&preview["id"], &preview["new_bytes"]), (&second["id"], &second["new_bytes"]));
    assert_eq!(changes(cmd!(home, "diff", "data@1", "data@2")), expected);
    cmd!(home, "publish", folder, "--name", "data", "--no-encrypt").bytes();
    assert_eq!(changes(cmd!(home, "diff", "data@1", "data@3")), expected);
    cmd!(home, "diff", folder, folder).fails(2, "both of those are local");
}

#[test]
fn a_second_machine_finds_no_change_and_reverts_with_the_names_settings() {
    let lab = Lab::default();
    let (nodes, folder) = (lab.ring(2, &[]), lab.folder(&[("v", "1")]));
    let first = cmd!(nodes[0], "publish", folder, "--name", "a", "--keep", "30d", "--times").json();
    fs::write(folder.join("v"), "2").unwrap();
    cmd!(nodes[0], "publish", folder, "--name", "a", "--listed").bytes();
    let other = lab.second_machine(&nodes[0]);
    sh(&folder, "touch v");
    let again = cmd!(other, "publish", folder, "--name", "a", "--if-changed").json();
    assert!(again["version"] == 2 && again["unchanged"] == true, "{again}");
    for _ in 0..2 {
        let back = cmd!(other, "revert", "a@1").json();
        assert!(back["version"] == 3 && back["id"] == first["id"], "{back}");
    }
    assert_eq!(cmd!(nodes[1], "names").json()["names"][0]["version"], 3);
    assert_eq!(
        cmd!(nodes[0], "history", "a").json()["versions"][2]["message"],
        "Back to version 1"
    );
    assert!(cmd!(nodes[0], "ls", "a").json()["entries"][0]["modified"].is_u64());
    cmd!(other, "revert", "a").fails(2, "NAME@2");
    cmd!(other, "revert", "a@9").fails(3, "no version 9");
    cmd!(nodes[1], "revert", format!("{}@1", field(&first, "link"))).fails(3, "does not publish");
    cmd!(other, "publish", folder, "--name", "a", "--keep", "6m").fails(2, "in full");

    // Other settings need a version, even for the same content.
    fs::write(folder.join("v"), "1").unwrap();
    assert_eq!(
        cmd!(other, "publish", folder, "--name", "a", "--if-changed", "--keep", "1").json()["version"],
        4
    );
    assert_eq!(cmd!(nodes[0], "history", "a").json()["versions"][1]["withdrawn"], true);
    for node in &nodes {
        cmd!(node, "gc").bytes();
    }
    cmd!(other, "revert", "a@2").fails(3, "no longer has");
}

#[test]
fn neither_an_empty_folder_from_cron_nor_a_mistyped_pattern_passes_unnoticed() {
    let lab = Lab::default();
    let home = lab.home();
    for text in ["1", "2"] {
        cmd!(home, "publish", lab.folder(&[("v", text)]), "--name", "d").bytes();
    }
    cmd!(home, "publish", lab.folder(&[]), "--name", "d", "--if-changed", "--quiet")
        .fails(1, "is empty");
    assert_eq!(cmd!(home, "cat", "d/v").text(), "2");
    assert!(
        cmd!(home, "diff", "d@1", "d@2", "--include", "w")
            .said()
            .contains("leave out 1 difference")
    );
}
