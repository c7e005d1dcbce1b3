//! Running without a terminal: the service, `stop` and `pause`, limits by the clock, and profiles.

use std::{
    fs,
    net::TcpListener,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use chordfs_tests::{
    cmd,
    lab::{Home, Lab, Run, field, has, own_loopback, until, with_clock},
    namespaces::Internet,
    trees::contents,
    web::App,
};
use serde_json::{Value, json};

/// A home whose service, which is no child of the test, is stopped at the end.
struct Background(Home);

impl Drop for Background {
    fn drop(&mut self) {
        let _ = cmd!(self.0, "stop").0.output();
    }
}

/// A home on loopback, whose user has the folder that is returned. Its `systemctl` is the `script`.
fn with_manager(lab: &Lab, script: &str) -> (Background, PathBuf) {
    let user = lab.folder(&[("bin/systemctl", &format!("#!/bin/sh\n{script}\n"))]);
    fs::set_permissions(user.join("bin/systemctl"), PermissionsExt::from_mode(0o755))
        .expect("a script");
    let mut home = lab.home();
    let (config, path) =
        (format!("XDG_CONFIG_HOME={}", user.display()), format!("PATH={}/bin", user.display()));
    home.wrapper = ["env", &config, &path].map(Into::into).into();
    cmd!(home, "set", "listen", own_loopback()).bytes();
    (Background(home), user)
}

fn role(home: &Home) -> Value {
    cmd!(home, "status").report()["role"].take()
}

fn units(user: &Path) -> usize {
    fs::read_dir(user.join("systemd/user")).map_or(0, Iterator::count)
}

#[test]
fn the_service_founds_no_ring_and_runs_the_node_once_there_is_one() {
    let lab = Lab::default();
    let (nodes, (Background(home), user)) =
        (lab.ring(1, &[]), &with_manager(&lab, r#"[ "$2" != start ]"#));
    for _twice in 0..2 {
        assert_eq!(cmd!(home, "service", "install").json()["running"], false);
    }
    assert_eq!(units(user), 1);
    assert!(!home.path.join("ring.key").exists());
    assert!(cmd!(home, "join", nodes[0].invite()).said().contains("service is starting"));
    assert_eq!(cmd!(home, "service", "start").json()["running"], true);
    nodes[0].wait_for_ring(2);
    assert!(cmd!(home, "stop").said().contains("next login"));
    assert_eq!(role(home), "stopped");
    assert_eq!(cmd!(home, "service", "start").json()["running"], true);
    assert_eq!(cmd!(home, "service", "remove").json(), json!({ "removed": true, "stopped": true }));
    assert_eq!((role(home), units(user)), (json!("stopped"), 0));
    assert_eq!(
        cmd!(home, "service", "remove").json(),
        json!({ "removed": false, "stopped": false })
    );
    assert_eq!(
        fs::read_to_string(home.path.join("logs/node.log")).unwrap().matches("is serving").count(),
        2
    );
}

#[test]
fn without_a_service_manager_nothing_is_installed_and_the_user_is_told_another_way() {
    let lab = Lab::default();
    let (Background(home), user) =
        &with_manager(&lab, "echo 'Failed to connect to bus' >&2; exit 1");
    cmd!(home, "service", "install")
        .fails(1, "Failed to connect to bus. Where systemd runs no user session");
    assert_eq!(units(user), 0);
}

#[test]
fn a_service_says_why_its_node_cannot_start_and_keeps_trying_but_stays_out_after_leaving() {
    let lab = Lab::default();
    let (nodes, (Background(home), _)) = (lab.ring(1, &[]), &with_manager(&lab, "exit 1"));
    let taken = TcpListener::bind(own_loopback()).unwrap();
    cmd!(home, "join", nodes[0].invite()).bytes();
    cmd!(home, "set", "listen", taken.local_addr().unwrap().to_string()).bytes();
    let started = cmd!(home, "service", "start").output();
    assert_eq!(started.status.code(), Some(1));
    assert!(cmd!(home, "status").text().contains("not running: cannot listen"));
    drop(taken);
    nodes[0].wait_for_ring(2);
    cmd!(home, "leave").bytes();
    nodes[0].wait_for_ring(1);
    until("the node has ended", || role(home) == "stopped");
    assert!(cmd!(home, "service", "start").said().contains("has left"));
    assert!(cmd!(home, "resume").text().contains("running again"));
}

#[test]
fn stop_returns_once_the_node_can_start_again() {
    let lab = Lab::default();
    let (mut nodes, file, unused) = (lab.ring(1, &[]), lab.file(1000), lab.home());
    let link = nodes[0].publish(&file);
    assert_eq!(cmd!(nodes[0], "stop").json()["stopped"], true);
    assert!(nodes[0].node().succeeds());
    assert_eq!(cmd!(nodes[0], "stop").json()["stopped"], false);
    nodes[0].start(&[]);
    lab.home().fetches(&link, &file);
    assert_eq!(cmd!(unused, "stop").json()["stopped"], false);
    assert!(!unused.path.exists());
    cmd!(unused, "pause").fails(1, "not running");
    cmd!(unused, "resume").fails(1, "none is paused");
}

#[test]
fn a_paused_node_serves_nothing_and_its_transfers_wait() {
    if !has("curl") {
        return;
    }
    let lab = Lab::default();
    let (nodes, others, file, saved) =
        (lab.ring(1, &[]), lab.ring(1, &[]), lab.file(1000), lab.folder(&[]));
    let (own, foreign, app) =
        (nodes[0].publish(&file), others[0].publish(&file), App::of(&lab, &nodes[0]));
    for _twice in 0..2 {
        cmd!(nodes[0], "pause").bytes();
    }
    assert_eq!(cmd!(nodes[0], "status").json()["paused"], true);
    cmd!(nodes[0], "node").fails(1, "`chordfs resume` ends the pause");
    cmd!(nodes[0], "leave").fails(1, "it is paused, so run `chordfs resume`");
    let job = app.post("fetch", &json!({ "target": foreign, "folder": saved }));
    cmd!(lab.home(), "cat", own, "--wait", "0s").fails(4, "");
    assert_eq!(cmd!(nodes[0], "set", "weight", "2").json()["effect"], "at_start");
    let state = app.get("state");
    assert_eq!(
        (&state["phase"], &state["jobs"][0]["state"]),
        (&json!("paused"), &json!("waiting"))
    );
    assert_eq!(cmd!(nodes[0], "resume").json()["was_paused"], true);
    lab.home().fetches(&own, &file);
    assert_eq!(contents(field(&app.result(&job["job"]), "path").as_ref()), contents(&file));
    assert_eq!(cmd!(nodes[0], "resume").json()["was_paused"], false);
    cmd!(nodes[0], "pause", "--for", "1s").bytes();
    until("the pause has ended", || role(&nodes[0]) == "member");
}

#[test]
fn the_limits_end_when_their_hours_do() {
    if !has("faketime") {
        return;
    }
    let lab = Lab::default();
    let (mut home, file, clock) = (lab.home(), lab.file(32 << 20), lab.path());
    let set_clock = |time: &str| fs::write(&clock, format!("@2027-03-01 {time}")).unwrap();
    set_clock("22:30:00");
    home.wrapper = with_clock("");
    home.wrapper.retain(|word| word != "FAKETIME=");
    let from_file = format!("FAKETIME_TIMESTAMP_FILE={}", clock.display());
    home.wrapper.extend([&from_file, "FAKETIME_CACHE_DURATION=1", "TZ=XXX-5"].map(Into::into));
    home.start(&["--listen", &own_loopback(), "--limit-up", "32KiB", "--limit-hours", "8-23"]);
    until("it tells that the limits apply", || home.log().contains("the limits apply now"));
    // At that rate, the file would take far longer than any test may.
    let (link, reader, copy) = (home.publish(&file), lab.home(), lab.path());
    let sent = home.count("sent_bytes");
    let mut get = cmd!(reader, "get", link, "-o", copy).spawn();
    until("it is under way", || home.count("sent_bytes") > sent + (200 << 10));
    assert!(!copy.exists());
    set_clock("23:00:30");
    assert!(get.succeeds());
    assert_eq!(contents(&copy), contents(&file));
    cmd!(home, "set", "limit-hours", "8am-5pm").fails(2, "24-hour clock");
}

#[test]
fn profiles_run_side_by_side_and_a_slip_in_the_name_creates_nothing() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let (machine, data, file) = (net.public(&lab, "a"), lab.folder(&[]), lab.file(100));
    let run = |profile: Option<&str>, args: &[&str]| {
        let mut command = Command::new(&machine.wrapper[0]);
        command.args(&machine.wrapper[1..]).arg(&machine.program).args(args);
        command.args(profile.into_iter().flat_map(|name| ["--profile", name]));
        command.env("XDG_DATA_HOME", &data).env("CHORDFS_HOME", data.join("usual"));
        Run::of(command)
    };
    let start = |profile| {
        let mut node = run(profile, &["node", "--json"]).spawn();
        let ready: Value = serde_json::from_str(&node.first_line()).unwrap();
        (ready["addrs"][0].as_str().unwrap().rsplit(':').next().unwrap().to_owned(), node)
    };
    let (first, family) = (start(None), start(Some("Family")).0);
    let [lab_node, again] = [start(Some("lab")), start(Some("family"))];
    assert_eq!([&first.0, &family, &lab_node.0, &again.0], ["7440", "7450", "7451", "7450"]);

    let path = file.to_str().unwrap();
    run(Some("lab"), &["publish", path]).bytes();
    let published = |profile| run(profile, &["list"]).json()["items"].as_array().unwrap().len();
    assert_eq!([None, Some("family"), Some("lab")].map(published), [0, 0, 1]);
    run(Some("labb"), &["publish", path])
        .fails(2, "there is no profile `labb` (there are: family, lab)");
    run(Some("../usual"), &["node"]).fails(2, "a profile's name is");
    run(Some("lab"), &["list", "--home", path]).fails(2, "either --home or --profile");
    run(Some("lab"), &["node"]).fails(1, "`chordfs --profile lab stop`");
    assert_eq!(fs::read_dir(data.join("chordfs-profiles")).unwrap().count(), 2);
}

#[test]
fn a_service_makes_way_for_a_restore_and_ends_when_its_home_is_deleted() {
    let lab = Lab::default();
    let (nodes, kit, (Background(home), _)) =
        (lab.ring(1, &[]), lab.path(), &with_manager(&lab, "exit 1"));
    cmd!(lab.laptop(&nodes[0]), "backup", "-o", kit).bytes();
    cmd!(home, "service", "start").bytes();
    cmd!(home, "restore", kit).bytes();
    assert!(cmd!(home, "restore", kit, "--lost").said().contains("The service renews"));
    assert_eq!(role(home), "member");
    let lock = fs::File::open(home.path.join("app.lock")).unwrap();
    fs::rename(&home.path, lab.path()).unwrap();
    until("the service has ended", || lock.try_lock().is_ok());
}
