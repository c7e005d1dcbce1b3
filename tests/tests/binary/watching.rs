//! Folders that the node publishes whenever they change.

use std::{
    fs,
    path::Path,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Duration,
};

use chordfs_tests::{
    cmd,
    disks::sh,
    lab::{Home, Lab, own_loopback, until},
};

fn newest(home: &Home) -> usize {
    cmd!(home, "history", "w").json()["versions"].as_array().expect("a list").len()
}

fn has(home: &Home, path: &str, text: &str) -> bool {
    cmd!(home, "cat", format!("w/{path}")).output().stdout == text.as_bytes()
}

fn verdict(home: &Home) -> String {
    cmd!(home, "status").json()["health"].to_string()
}

#[test]
fn a_burst_is_one_version_and_changes_made_while_the_node_was_off_follow() {
    let lab = Lab::default();
    let (mut home, folder) = (lab.home(), lab.folder(&[("a", "a"), ("private/diary", "d")]));
    home.start(&["--listen", &own_loopback()]);
    // The pattern is a path from a working folder that the node does not share.
    let name = Path::new(folder.file_name().unwrap());
    for _ in 0..2 {
        let mut watch = cmd!(
            home,
            "publish",
            name,
            "--name",
            "w",
            "--watch",
            "--exclude",
            name.join("private")
        );
        watch.0.current_dir(folder.parent().unwrap());
        assert_eq!(watch.json()["version"], 1);
    }
    sh(
        &folder,
        "mkdir new; for n in $(seq 50); do echo $n > new/$n; done; echo e >> private/diary",
    );
    until("the burst is published", || has(&home, "new/50", "50\n"));
    assert_eq!(newest(&home), 2);
    cmd!(home, "ls", "w/private").fails(3, "no path");
    assert!(cmd!(home, "ls", "w/a").json()["entries"][0]["modified"].is_u64());

    home.kill();
    fs::write(folder.join("a"), "off").unwrap();
    home.start(&[]);
    until("the change is published", || has(&home, "a", "off"));
    cmd!(home, "mirror", "w", "--to", folder.join("copy")).fails(1, "overlaps the watched folder");
    assert_eq!(cmd!(home, "list").json()["items"][2]["watched"], folder.to_str().unwrap());
    cmd!(home, "unwatch", "w").bytes();
    cmd!(home, "unwatch", "w").fails(3, "watches no folder");
    cmd!(home, "publish", folder.join("a"), "--name", "w", "--watch").fails(2, "one folder");
}

#[test]
fn a_folder_that_is_emptied_or_gone_publishes_nothing_and_shows_in_the_verdict() {
    let lab = Lab::default();
    let (nodes, folder, away) = (lab.ring(1, &[]), lab.folder(&[("a", "a")]), lab.path());
    let home = &nodes[0];
    cmd!(home, "publish", folder, "--name", "w", "--watch").bytes();
    fs::rename(&folder, &away).unwrap();
    until("the verdict says that it is gone", || verdict(home).contains("No such file"));
    fs::create_dir(&folder).unwrap();
    fs::write(folder.join(".DS_Store"), "litter").unwrap();
    until("the verdict says that it is empty", || verdict(home).contains("has no files any more"));
    assert!(newest(home) == 1 && verdict(home).contains("degraded"));

    fs::write(away.join("b"), "b").unwrap();
    fs::remove_file(folder.join(".DS_Store")).unwrap();
    fs::rename(&away, &folder).unwrap();
    until("it is published again", || has(home, "b", "b"));
    until("the verdict is clear", || !verdict(home).contains("not being published"));
    assert!(cmd!(home, "unpublish", "w").said().contains("no longer watched"));
}

#[test]
fn a_file_that_never_rests_keeps_its_last_version_while_the_others_go_on() {
    let lab = Lab::default();
    let (nodes, folder) = (lab.ring(1, &[]), lab.folder(&[("log", "first"), ("a", "a")]));
    let (home, is_over) = (&nodes[0], AtomicBool::new(false));
    cmd!(home, "publish", folder, "--name", "w", "--watch", "--encrypt").bytes();
    thread::scope(|scope| {
        scope.spawn(|| {
            // The count ends the loop if the test fails.
            for number in (0..2000).take_while(|_| !is_over.load(Ordering::Relaxed)) {
                fs::write(folder.join("log"), number.to_string()).unwrap();
                thread::sleep(Duration::from_millis(50));
            }
        });
        fs::write(folder.join("a"), "b").unwrap();
        until("the other file is published", || has(home, "a", "b"));
        assert!(has(home, "log", "first"));
        until("the verdict names the file", || verdict(home).contains("latest changes to log"));
        is_over.store(true, Ordering::Relaxed);
    });
    let last = fs::read_to_string(folder.join("log")).unwrap();
    until("the file is published at rest", || has(home, "log", &last));
}

#[test]
fn a_scan_finds_a_change_of_which_the_system_sends_no_event() {
    let lab = Lab::default();
    let (nodes, folder, other_name) = (lab.ring(1, &[]), lab.folder(&[("a", "a")]), lab.path());
    fs::hard_link(folder.join("a"), &other_name).unwrap();
    cmd!(nodes[0], "publish", folder, "--name", "w", "--watch").bytes();
    // The second change comes after the scan with which a watch begins.
    for text in ["b", "c"] {
        fs::write(&other_name, text).unwrap();
        until("the change is published", || has(&nodes[0], "a", text));
    }
}

#[test]
fn a_watch_that_is_repeated_from_memory_leaks_nothing_and_tells_what_it_replaces() {
    let lab = Lab::default();
    // It has no node, which would publish the change first.
    let (nodes, folder) = (lab.ring(1, &[]), lab.folder(&[("a", "many bytes"), ("diary", "d")]));
    let home = &lab.laptop(&nodes[0]);
    cmd!(home, "publish", folder, "--name", "w", "--watch", "--exclude", "diary").bytes();
    assert!(
        cmd!(home, "publish", folder, "--name", "w", "--watch").said().contains("left out before")
    );
    cmd!(home, "cat", "w/diary").fails(3, "no path");
    fs::write(folder.join("a"), "a").unwrap();
    let said = cmd!(home, "publish", folder, "--name", "w", "--watch").said();
    assert!(said.contains("replaces version 1, which has 10 B"), "{said}");
}

#[test]
fn neither_an_old_backup_nor_a_new_laptop_takes_files_away_from_the_name() {
    let lab = Lab::default();
    let (nodes, folder) = (lab.ring(1, &[]), lab.folder(&[("old", "old")]));
    let mut home = lab.join(&nodes[0], &[]);
    cmd!(home, "publish", folder, "--name", "w", "--watch").bytes();
    cmd!(home, "stop").bytes();
    let mut restored = lab.copy(&home);
    home.start(&[]);
    fs::write(folder.join("new"), "a newer photo").unwrap();
    until("the change is published", || has(&home, "new", "a newer photo"));
    cmd!(home, "stop").bytes();

    sh(&folder, "rm new; touch old");
    restored.start(&[]);
    until("the watch holds back", || verdict(&restored).contains("holds less than version 2"));
    let (laptop, pictures) = (lab.second_machine(&restored), lab.folder(&[("one", "1")]));
    cmd!(laptop, "publish", pictures, "--name", "w", "--watch").fails(1, "less than half");
    assert!(has(&restored, "new", "a newer photo"));
    fs::write(folder.join("new"), "the photo is back").unwrap();
    until("the watch goes on", || has(&restored, "new", "the photo is back"));
}
