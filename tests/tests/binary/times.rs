//! Modification times and modes.

use std::{fs, path::Path};

use chordfs_tests::{
    cmd,
    disks::{Disk, sh},
    lab::{Lab, field, has, until},
};

use crate::mount::Mount;

const MARCH: u64 = 1_709_600_000;

/// A folder in which every entry has a time of its own.
fn dated(lab: &Lab) -> std::path::PathBuf {
    let folder =
        lab.folder(&[("in/photo.jpg", "p"), ("in/deep/a", "a"), ("secret", "s"), ("run", "r")]);
    sh(&folder, "ln -s in/photo.jpg latest; chmod 600 secret; chmod 4750 run; chmod 550 in/deep");
    let touch = "n=0; for f in in/photo.jpg in/deep/a in/deep in secret run latest .; do touch -h -d @$((M+n)).5 $f; n=$((n+9)); done";
    sh(&folder, &format!("M={MARCH}; {touch}"));
    folder
}

/// The path, mode and time of each entry. Set-user-ID is never kept.
fn attributes(folder: &Path) -> String {
    sh(folder, "find . -printf '%p %m %T@\\n' | sed 's/ 4750 / 750 /' | sort")
}

#[test]
fn times_come_back_under_the_same_id_whether_encrypted_or_named() {
    let lab = Lab::default();
    let (nodes, folder) = (lab.ring(2, &[]), dated(&lab));
    for flags in
        [&[][..], &["--encrypt"], &["--name", "a"], &["--name", "b", "--encrypt", "--parity"]]
    {
        let (mut publish, copy, part) =
            (cmd!(nodes[0], "publish", folder, "--times"), lab.path(), lab.path());
        publish.0.args(flags);
        let published = publish.json();
        let (link, is_plain) = (field(&published, "link"), !flags.contains(&"--encrypt"));
        assert_eq!(field(&published, "id") == cmd!(nodes[0], "hash", folder).text(), is_plain);
        cmd!(lab.home(), "get", link, "-o", copy).bytes();
        assert_eq!(attributes(&copy), attributes(&folder), "{flags:?}");
        cmd!(lab.home(), "get", format!("{link}/latest"), "-o", part).bytes();
        assert_eq!(sh(&copy, &format!("stat -c %Y {}", part.display())).trim(), MARCH.to_string());
        let listed = cmd!(nodes[0], "list").json();
        assert!(
            listed["items"].as_array().unwrap().iter().any(|item| item["link"] == link),
            "{listed}"
        );
        let entries = &cmd!(lab.home(), "ls", "-R", link).json()["entries"];
        assert_eq!(entries[2]["path"], "in/deep/a");
        assert_eq!(
            (&entries[2]["modified"], &entries[1]["mode"]),
            (&(MARCH + 9).into(), &"550".into())
        );
    }
}

#[test]
fn a_name_remembers_times_and_mirrors_and_forced_gets_follow_a_mere_touch() {
    let lab = Lab::default();
    let (mut nodes, folder) = (lab.ring(2, &["--replicas", "1"]), dated(&lab));
    let (mirror, copy, reader) = (lab.path(), lab.path(), lab.home());
    let link = field(&cmd!(nodes[0], "publish", folder, "--name", "a", "--times").json(), "link");
    cmd!(nodes[1], "mirror", link, "--to", mirror).bytes();
    cmd!(reader, "get", link, "-o", copy).bytes();
    for change in
        ["touch -d @7 secret; chmod 640 in/photo.jpg", "echo more >> run; touch -d @-86400 run"]
    {
        sh(&folder, change);
        cmd!(nodes[0], "publish", folder, "--name", "a").bytes();
        cmd!(reader, "get", link, "-o", copy, "--force").bytes();
        assert_eq!(attributes(&copy), attributes(&folder));
        until("the mirror has the times", || attributes(&mirror) == attributes(&folder));
    }
    assert!(!mirror.with_extension("set-aside").exists());
    nodes[0].kill();
    let alone = lab.path();
    until("the mirror serves alone", || {
        cmd!(lab.home(), "get", link, "-o", alone, "--peer", nodes[1].addr())
            .output()
            .status
            .success()
    });
    assert_eq!(attributes(&alone), attributes(&folder));
}

#[test]
fn a_homes_default_applies_until_a_name_declines_and_the_umask_limits_modes() {
    let lab = Lab::default();
    let (home, folder) = (lab.home(), dated(&lab));
    sh(&folder, "chmod 666 secret");
    fs::create_dir_all(&home.path).unwrap();
    fs::write(home.path.join("config.toml"), "times = \"on\"").unwrap();
    for (flag, has_times) in [("--quiet", true), ("--no-times", false), ("--quiet", false)] {
        cmd!(home, "publish", folder, "--name", "a", flag).bytes();
        assert_eq!(cmd!(home, "ls", "a/secret").json()["entries"][0]["mode"] == "666", has_times);
    }
    let (mut strict, copy) = (lab.copy(&home), lab.path());
    strict.wrapper = ["sh", "-c", "umask 027; exec \"$@\"", "sh"].map(Into::into).into();
    cmd!(strict, "get", "a@1", "-o", copy).bytes();
    assert_eq!(sh(&copy, "stat -c %a secret").trim(), "640");
}

#[test]
fn the_mount_and_the_gateway_show_times() {
    let lab = Lab::default();
    let (nodes, folder) = (lab.ring(1, &["--http", "127.0.0.1:0"]), dated(&lab));
    let link = field(&cmd!(nodes[0], "publish", folder, "--name", "a", "--times").json(), "link");
    if let Some(mount) = Mount::of(&lab, &lab.home(), &link) {
        assert_eq!(attributes(&mount.1), attributes(&folder));
    }
    if !has("wget") {
        return;
    }
    let (into, url) =
        (lab.folder(&[]), format!("{}get/{link}/in/photo.jpg", field(&nodes[0].ready, "http")));
    let wget = || sh(&into, &format!("wget -SN {url} 2>&1; stat -c %Y photo.jpg"));
    assert!(wget().trim().ends_with(&MARCH.to_string()) && wget().contains("304 Not Modified"));
    sh(&folder, "echo older > in/photo.jpg; touch -d @1000 in/photo.jpg");
    cmd!(nodes[0], "publish", folder, "--name", "a").bytes();
    assert!(wget().trim().ends_with("\n1000"));
}

#[test]
fn times_that_a_memory_stick_cannot_hold_are_a_warning() {
    let lab = Lab::default();
    let Some(disk) = Disk::exfat(&lab) else { return };
    let (home, folder) = (lab.home(), lab.folder(&[("old", "1"), ("new", "2")]));
    sh(&folder, &format!("touch -d @5 old; touch -d @{MARCH} new; chmod 600 new"));
    let link = cmd!(home, "publish", folder, "--times").text();
    let said = cmd!(home, "get", link, "-o", disk.path.join("copy")).said();
    assert!(said.contains("cannot hold"), "{said}");
    assert_eq!(sh(&disk.path, "stat -c %Y copy/new").trim(), MARCH.to_string());
}
