//! One verdict on health, which every view shows and which is never better than the truth.

use std::{fs, process::Command};

use chordfs_tests::{
    cmd,
    lab::{Home, Lab, Run, field, has, own_loopback, until},
};
use serde_json::Value;

fn health(home: &Home) -> Value {
    cmd!(home, "status").json()["health"].take()
}

/// Waits until the verdict has `level`, and returns its reasons as text.
#[track_caller]
fn wait_for_level(home: &Home, level: &str) -> String {
    let mut verdict = Value::Null;
    until(&format!("the verdict is {level}"), || {
        verdict = health(home);
        verdict["level"] == level
    });
    verdict["reasons"].to_string()
}

fn http(home: &Home, path: &str) -> String {
    let mut curl = Command::new("curl");
    curl.args(["-sSf", &(field(&home.ready, "http") + path)]);
    Run::of(curl).text()
}

#[test]
fn lost_hosts_count_in_every_view_until_they_return_leave_or_are_forgotten() {
    let (lab, true) = (Lab::default(), has("curl")) else { return };
    let told = lab.path();
    let hook = format!("echo $CHORDFS_HEALTH >> {}", told.display());
    let flags = ["--http", "127.0.0.1:0", "--on-health", &hook, "--repair-after", "1s"];
    let mut watcher = lab.ring(1, &flags).remove(0);
    let mut others = ["attic", "$(touch x)"].map(|label| lab.join(&watcher, &["--label", label]));
    watcher.wait_for_ring(3);
    others[0].publish(&lab.file(100_000));
    wait_for_level(&watcher, "ok");
    cmd!(watcher, "forget", "attic").fails(2, "is not away");

    others.iter_mut().for_each(Home::kill);
    assert!(wait_for_level(&watcher, "at_risk").contains("attic"));
    let page: Value = serde_json::from_str(&http(&watcher, "api/status")).unwrap();
    assert_eq!(page["health"]["level"], "at_risk");
    assert!(page["health"]["reasons"][0]["since"].as_u64() > Some(1_700_000_000));
    assert!(http(&watcher, "metrics").contains(r#"chordfs_health{level="at_risk"} 1"#));
    let doctor = cmd!(watcher, "doctor").output();
    assert!(!doctor.status.success() && String::from_utf8_lossy(&doctor.stdout).contains("attic"));
    assert!(!String::from_utf8_lossy(&doctor.stderr).contains("Nobody else has joined"));
    let last_told =
        || fs::read_to_string(&told).unwrap_or_default().lines().last().map(String::from);
    until("the hook and the log tell", || {
        last_told().as_deref() == Some("at_risk") && watcher.log().contains("attic")
    });

    watcher.kill();
    assert_eq!(health(&watcher)["level"], "unknown");
    watcher.start(&[]);
    wait_for_level(&watcher, "at_risk");
    others[1].start(&[]);
    wait_for_level(&watcher, "degraded");
    cmd!(watcher, "forget", "attic").bytes();
    wait_for_level(&watcher, "ok");
    assert_eq!(cmd!(watcher, "ring").report()["away"], serde_json::json!([]));
    cmd!(others[1], "leave").bytes();
    until("the hook tells", || last_told().as_deref() == Some("ok"));
    until("the doctor is content", || cmd!(watcher, "doctor").output().status.success());
}

#[test]
fn a_lone_founder_and_a_ring_of_one_copy_are_ok_with_a_hint() {
    let lab = Lab::default();
    for hosts in [lab.ring(1, &[]), lab.ring(2, &["--replicas", "1"])] {
        hosts[0].publish(&lab.file(1000));
        let doctor = cmd!(hosts[0], "doctor").json();
        assert_eq!(doctor["health"]["level"], "ok");
        assert!(doctor["hints"].to_string().contains("one copy"), "{doctor}");
    }
}

#[test]
fn what_is_missing_is_named_though_every_host_is_there() {
    let lab = Lab::default();
    let mut hosts = lab.ring(2, &["--replicas", "1"]);
    let files: Vec<_> = (0..60).map(|n| (n.to_string(), format!("page {n}"))).collect();
    let files: Vec<_> = files.iter().map(|(name, text)| (&name[..], &text[..])).collect();
    cmd!(hosts[0], "publish", lab.folder(&files), "--name", "thesis").bytes();
    wait_for_level(&hosts[0], "ok");
    hosts[1].kill();
    fs::remove_dir_all(hosts[1].path.join("store")).unwrap();
    hosts[1].start(&[]);
    hosts[0].wait_for_ring(2);
    assert!(wait_for_level(&hosts[0], "missing").contains("thesis@1"));
    until("the log names it", || hosts[0].log().contains("thesis@1"));
    cmd!(hosts[0], "unpublish", "thesis").bytes();
    wait_for_level(&hosts[0], "ok");
}

#[test]
fn a_lease_that_is_over_shows_in_check_and_in_the_verdict_of_a_home_with_no_node() {
    let lab = Lab::default();
    let host = lab.ring(1, &["--replicas", "1"]).remove(0);
    let (laptop, file) = (lab.laptop(&host), lab.file(1000));
    let link = field(&cmd!(laptop, "publish", file, "--lease", "2s").json(), "link");
    let left = || cmd!(lab.home(), "check", link).report()["lease_seconds"].as_u64();
    until("the lease is over", || left() == Some(0));
    assert!(wait_for_level(&laptop, "at_risk").contains("lease"));
    assert_eq!(cmd!(laptop, "doctor").report()["health"]["level"], "at_risk");
    cmd!(laptop, "publish", file, "--lease", "1h").bytes();
    assert!(left() > Some(3000) && left() <= Some(3600));
    assert_eq!(health(&laptop)["level"], "unknown");
}

#[test]
fn a_mirror_that_is_stuck_and_a_damaged_list_of_publications_are_reasons() {
    let lab = Lab::default();
    let (host, parent) = (lab.ring(1, &[]).remove(0), lab.folder(&[]));
    let publish =
        |text| cmd!(host, "publish", lab.folder(&[("a", text)]), "--name", "nightly").text();
    publish("1");
    cmd!(host, "mirror", "nightly", "--to", parent.join("app")).bytes();
    fs::remove_dir_all(&parent).and_then(|()| fs::write(&parent, "in the way")).unwrap();
    publish("2");
    assert!(wait_for_level(&host, "degraded").contains("nightly"));
    fs::remove_file(&parent).unwrap();
    wait_for_level(&host, "ok");
    fs::create_dir(host.path.join("publications")).unwrap();
    fs::write(host.path.join("publications/cut.json"), "{").unwrap();
    assert!(cmd!(host, "doctor").report()["health"]["reasons"].to_string().contains("cut.json"));
}

#[test]
fn the_room_that_a_ring_tells_can_be_published() {
    let lab = Lab::default();
    let first = lab.ring(1, &["--quota", "24MiB", "--weight", "4"]).remove(0);
    let _others = ["24MiB", "24MiB", "60MiB"].map(|quota| {
        let mut home = lab.home();
        home.start(&["--listen", &own_loopback(), "--join", &first.invite(), "--quota", quota]);
        home
    });
    first.wait_for_ring(4);
    let room = cmd!(first, "ring").json()["room_bytes"].as_u64().unwrap();
    assert!(room > 12 << 20, "{room}");
    assert_eq!(cmd!(first, "publish", lab.file(room)).json()["copies"], 3);
}

#[test]
fn verifying_finds_a_rotten_copy_that_counting_believes() {
    let lab = Lab::default();
    let (nodes, file) = (lab.ring(3, &[]), lab.file(100_000));
    let link = nodes[0].publish(&file);
    assert_eq!(cmd!(nodes[0], "check", link, "--verify").json()["min_copies"], 3);
    let segment = &chordfs_tests::trees::files_in(&nodes[2].path.join("store/segments"))[0];
    let (mut stored, part) =
        (std::fs::read(segment).unwrap(), std::fs::read(&file).unwrap().split_off(50_000));
    let at = stored.windows(16).position(|window| window == &part[..16]).unwrap();
    stored[at] ^= 1;
    std::fs::write(segment, stored).unwrap();
    assert_eq!(cmd!(nodes[0], "check", link).json()["min_copies"], 3);
    let verified = cmd!(nodes[0], "check", link, "--verify").report();
    assert_eq!(verified["unproven_hosts"], serde_json::json!([nodes[2].ready["peer_id"]]));
}

#[test]
fn the_verdict_tells_when_one_member_has_all_copies() {
    let lab = Lab::default();
    let first = lab.ring(1, &[]).remove(0);
    let mut second = lab.home();
    std::fs::create_dir(&second.path).unwrap();
    std::fs::copy(first.path.join("member.key"), second.path.join("member.key")).unwrap();
    second.start(&["--listen", &chordfs_tests::lab::own_loopback(), "--join", &first.invite()]);
    first.wait_for_ring(2);
    first.publish(&lab.file(1000));
    let tells = || cmd!(first, "doctor").report()["hints"].to_string().contains("one member");
    until("the hint", tells);
    let _friend = lab.join(&first, &[]);
    until("a copy with the friend", || !tells());
}
