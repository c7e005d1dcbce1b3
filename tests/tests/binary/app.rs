//! The app's JSON API. Its screens are tested in a browser, in `tests/outside`.

use std::fs;

use chordfs_tests::{
    cmd,
    disks::sh,
    lab::{Lab, field, has, is_root, own_loopback, skip, until},
    trees::contents,
    web::{App, ask},
};
use serde_json::json;

#[test]
fn a_call_needs_both_secrets_and_must_come_from_the_app() {
    if !has("curl") {
        return;
    }
    let lab = Lab::default();
    let nodes = lab.ring(1, &[]);
    let app = App::of(&lab, &nodes[0]);
    let (url, key) = (format!("{}api/state", app.url), format!("X-Chordfs-Key: {}", app.key));
    assert_eq!(app.get("state")["phase"], "running");
    for flags in [&[][..], &["-H", &key], &["-b", app.cookies.to_str().unwrap()]] {
        assert_eq!(ask(&url, flags).0, 401, "{flags:?}");
    }
    for header in [
        "Host: rebound.example",
        "Origin: http://127.0.0.1:1",
        "Origin: null",
        "Sec-Fetch-Site: same-site",
    ] {
        assert_eq!(app.call("state", &["-H", header]).0, 403, "{header}");
    }
    for (path, body) in [
        ("share", "{"),
        ("share", r#"{"pth": "/"}"#),
        ("share", "{}"),
        ("fetch", r#"{"target": "a", "path": "%2E%2E"}"#),
    ] {
        let (status, failure) = app.call(path, &["--json", body]);
        assert!(
            (400..500).contains(&status) && !field(&failure, "error").is_empty(),
            "{body}: {failure}"
        );
    }
    let upload = &app.post("uploads", &json!({ "bytes": 1 }))["upload"];
    for path in ["../x", "/x", "a//b"] {
        assert_eq!(
            app.call(&format!("uploads/{upload}?path={path}"), &["-X", "PUT", "-d", "x"]).0,
            400,
            "{path}"
        );
    }
}

#[test]
fn the_address_that_a_browser_is_started_with_is_of_no_use_to_another_user() {
    if !has("curl") || !has("setpriv") || !is_root() {
        return skip("it takes a second user");
    }
    let lab = Lab::default();
    let (nodes, scripts) = (lab.ring(1, &[]), lab.folder(&[]));
    let redeem = r#"curl -so /dev/null -w '%{http_code} ' "${1%#*}api/session" --json "{\"token\": \"${1#*=}\"}""#;
    let other = "setpriv --reuid 65534 --regid 65534 --clear-groups";
    let browser = format!(
        "#!/bin/sh\ncd /; ({other} {redeem}; {redeem}; {redeem}; echo) > {}/told\n",
        scripts.display()
    );
    fs::write(scripts.join("source"), browser).unwrap();
    sh(&scripts, "install source browser");
    let mut ui = cmd!(nodes[0], "ui");
    ui.0.env("BROWSER", scripts.join("browser"));
    ui.bytes();
    let told = || fs::read_to_string(scripts.join("told")).unwrap_or_default();
    until("the browser has run", || told().ends_with('\n'));
    assert_eq!(told().trim(), "401 200 401");
}

#[test]
fn a_fetch_can_be_paused_and_cancelled_and_survives_a_crash() {
    if !has("curl") {
        return;
    }
    let lab = Lab::default();
    let (far, file, folder) =
        (lab.ring(1, &["--limit-up", "1M"]), lab.file(24 << 20), lab.folder(&[]));
    let (link, mut home) = (far[0].publish(&file), lab.home());
    home.start(&["--listen", &own_loopback(), "--share", "off"]);
    let mut app = App::of(&lab, &home);
    let order = json!({ "target": link, "folder": folder });
    let start = |app: &App| {
        let job = app.post("fetch", &order)["job"].take();
        until("some has arrived", || app.job(&job)["done"].as_u64() > Some(2 << 20));
        job
    };
    let job = start(&app);
    app.post(&format!("jobs/{job}/remove"), &json!({}));
    assert_eq!((app.job(&job).is_null(), fs::read_dir(&folder).unwrap().count()), (true, 0));

    let job = start(&app);
    app.post(&format!("jobs/{job}/pause"), &json!({}));
    assert_eq!(app.job(&job)["state"], "paused");
    assert_eq!(app.post("fetch", &order)["job"], job, "the same order goes on with the same job");
    home.kill();
    cmd!(far[0], "set", "limit-up", "off").bytes();
    home.start(&[]);
    app = App::of(&lab, &home);
    let first = field(&app.result(&job), "path");
    assert_eq!(contents(first.as_ref()), contents(&file));
    assert!(field(&app.result(&app.post("fetch", &order)["job"]), "path").ends_with(" (2)"));
}

#[test]
fn chosen_parts_are_taken_literally_and_an_upload_leaves_nothing_behind() {
    if !has("curl") {
        return;
    }
    let lab = Lab::default();
    let (nodes, out) = (lab.ring(1, &[]), lab.folder(&[]));
    let app = App::of(&lab, &nodes[0]);
    let upload = app.post("uploads", &json!({ "bytes": 4 }))["upload"].take();
    for path in ["top/*", "top/a", "top/%5Bb%5D", "top/b", "top/hollow/"] {
        let call = format!("uploads/{upload}?path={path}&modified=1000000000000");
        assert_eq!(app.call(&call, &["-X", "PUT", "-d", "x"]).0, 200);
    }
    let shared = app.result(
        &app.post("share", &json!({ "upload": upload, "name": "n", "encrypt": true }))["job"],
    );
    until("the upload is removed", || {
        fs::read_dir(nodes[0].path.join("uploads")).unwrap().count() == 0
    });
    let entries = &app.get("open?target=n")["page"]["entries"];
    assert!(entries[0]["name"] == "hollow" && entries[1]["modified"] == 1_000_000_000, "{entries}");
    let again = json!({ "path": out, "name": "n" }).to_string();
    assert_eq!(app.call("share", &["--json", &again]).1["can_force"], true);

    let order = json!({ "target": shared["link"], "parts": ["%2A", "%5Bb%5D"], "folder": out });
    app.result(&app.post("fetch", &order)["job"]);
    assert_eq!(sh(&out, "LC_ALL=C ls top"), "*\n[b]");
}
