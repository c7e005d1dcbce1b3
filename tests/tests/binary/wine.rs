//! The Windows program under Wine, among Linux hosts. `tests/wine/run` builds it and runs these.

use std::{
    env, fs,
    os::unix::fs::{PermissionsExt, symlink},
    path::Path,
    process::{Command, Stdio},
    time::{Duration, SystemTime},
};

use chordfs_tests::{
    cmd,
    lab::{Home, Lab, Run, field, own_loopback, until},
    trees::{Contents, contents, try_contents},
    web::App,
};
use rustix::process::Signal;
use serde_json::json;

const ODD_NAMES: [&str; 9] =
    [r"..\..\outside", r"\abs", "C:", "C:x", "plain:stream", "CON", "nul.txt", "plain.", "plain "];

fn windows(lab: &Lab) -> Home {
    let mut home = lab.home();
    home.program = env::var_os("CHORDFS_EXE").expect("run by tests/wine/run").into();
    home.wrapper = ["env", "--default-signal", "wine"].map(Into::into).into();
    home
}

fn wine(args: &[&str]) -> Run {
    let mut command = Command::new("wine");
    command.args(args);
    Run::of(command)
}

fn names_in(folder: &Path) -> Vec<String> {
    let Contents::Folder(entries) = contents(folder) else { panic!("no folder") };
    entries.into_keys().map(|name| name.to_string_lossy().into()).collect()
}

/// Wine makes a file executable when it is given the access list of the file that it replaces.
fn without_modes(contents: Contents) -> Contents {
    match contents {
        Contents::File(hash, _) => Contents::File(hash, false),
        Contents::Folder(entries) => Contents::Folder(
            entries.into_iter().map(|(name, inner)| (name, without_modes(inner))).collect(),
        ),
        link => link,
    }
}

#[test]
#[ignore = "needs Wine"]
fn a_node_joins_publishes_mirrors_and_survives_being_killed() {
    let lab = Lab::default();
    let (mut nodes, mut pc, large) = (lab.ring(2, &[]), windows(&lab), lab.file(70 << 20));
    pc.start(&["--listen", &own_loopback(), "--join", &nodes[0].invite()]);
    nodes[0].wait_for_ring(3);
    let link = pc.publish(&large);
    nodes[0].wait_for_copies(&link, 3);
    lab.home().fetches(&link, &large);

    let (site, to, told) =
        (lab.folder(&[("same", "1"), ("deep/changed", "1")]), lab.path(), lab.path());
    let publish =
        || field(&cmd!(nodes[0], "publish", site, "--name", "site", "--times").json(), "link");
    let (name, hook) = (publish(), format!(r#"echo !CHORDFS_VERSION!>"Z:{}""#, told.display()));
    cmd!(pc, "mirror", name, "--to", to, "--on-update", hook).bytes();
    assert_eq!(contents(&to), contents(&site));
    pc.kill();
    fs::write(site.join("deep/changed"), "2").unwrap();
    publish();
    pc.start(&[]);
    until("the mirror has the new version", || {
        try_contents(&to).is_ok_and(|now| without_modes(now) == contents(&site))
    });
    until("the hook has run", || fs::read_to_string(&told).is_ok_and(|text| text.trim() == "2"));

    nodes.clear();
    windows(&lab).fetches(&link, &large);
    assert_eq!(cmd!(pc, "fsck").json()["damaged"], 0);
    pc.node().signal(Signal::INT);
    assert!(pc.node().succeeds());
}

#[test]
#[ignore = "needs Wine"]
fn a_folder_has_the_same_id_and_comes_back_whole_with_long_paths_and_times() {
    let lab = Lab::default();
    let deep = format!("{}/file", ["a name of twenty ch."; 30].join("x/").trim_end_matches('.'));
    let files = [
        (&*deep, "deep"),
        ("été/日本", "x"),
        ("B", ""),
        ("a", ""),
        ("build/x.tmp", ""),
        ("a[1]", ""),
        ("été/.gitignore", "/sub/no"),
        ("été/sub/no", ""),
    ];
    let (nodes, pc, folder, copy) =
        (lab.ring(1, &[]), windows(&lab), lab.folder(&files), lab.path());
    for flags in [&[][..], &["--gitignore", "--exclude", "build/*.tmp", "--exclude", "a[[]1]"]] {
        let id = |home: &Home| {
            let mut run = cmd!(home, "hash", folder);
            run.0.args(flags);
            run.text()
        };
        assert_eq!(id(&pc), id(&nodes[0]), "{flags:?}");
    }
    let without =
        |home: &Home, pattern: &str| cmd!(home, "hash", folder, "--exclude", pattern).text();
    assert_eq!(without(&pc, r".\build\x.tmp"), without(&nodes[0], "build/x.tmp"));
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(1_000_000_000);
    fs::File::open(folder.join("B")).unwrap().set_modified(time).unwrap();
    let link = field(&cmd!(nodes[0], "publish", folder, "--times").json(), "link");
    assert!(!cmd!(pc, "get", link, "-o", copy).said().contains("warning"));
    assert_eq!(contents(&copy), contents(&folder));
    assert_eq!(copy.join("B").metadata().unwrap().modified().unwrap(), time);
    fs::write(copy.join("a"), "changed").unwrap();
    assert_eq!(cmd!(pc, "get", link, "-o", copy, "--force").json()["overwritten"], 1);
    assert_eq!(without_modes(contents(&copy)), contents(&folder));
}

#[test]
#[ignore = "needs Wine"]
fn no_name_leads_outside_opens_a_device_or_overwrites_another() {
    let lab = Lab::default();
    let (nodes, pc) = (lab.ring(1, &[]), windows(&lab));
    for odd in ODD_NAMES.into_iter().chain(["PLAIN"]) {
        for inside in [odd.to_owned(), format!("{odd}/file")] {
            let (folder, into) =
                (lab.folder(&[("plain", "mine"), (&inside, "theirs")]), lab.folder(&[]));
            let link = nodes[0].publish(&folder);
            cmd!(pc, "get", link, "-o", into.join("copy")).fails(1, "--skip-unfit");
            assert_eq!(names_in(&into), [""; 0], "{inside}");
            assert!(
                cmd!(pc, "get", link, "-o", into.join("copy"), "--skip-unfit")
                    .said()
                    .contains("skipped")
            );
            assert_eq!(
                (names_in(&into).len(), names_in(&into.join("copy")).len()),
                (1, 1),
                "{inside}"
            );
            if odd != "PLAIN" {
                assert_eq!(fs::read(into.join("copy/plain")).unwrap(), b"mine", "{inside}");
            }
        }
    }
    for odd in ODD_NAMES {
        let (folder, into) = (lab.folder(&[(odd, "theirs")]), lab.folder(&[]));
        assert!(
            cmd!(pc, "get", nodes[0].publish(&folder.join(odd)), "--into", into)
                .said()
                .contains("so it becomes")
        );
        assert_eq!(fs::read(into.join(&names_in(&into)[0])).unwrap(), b"theirs", "{odd}");
    }
    cmd!(pc, "get", nodes[0].publish(&lab.file(1)), "-o", "NUL", "--force")
        .fails(1, "another name");
}

#[test]
#[ignore = "needs Wine"]
fn a_symlink_is_left_out_with_a_word_and_so_is_an_odd_name_in_a_mirror() {
    let lab = Lab::default();
    let (nodes, mut pc, folder, copy, to) =
        (lab.ring(1, &[]), windows(&lab), lab.folder(&[("file", "1")]), lab.path(), lab.path());
    symlink("file", folder.join("link")).unwrap();
    assert!(
        cmd!(pc, "get", nodes[0].publish(&folder), "-o", copy).said().contains("it is a symlink")
    );
    assert_eq!(names_in(&copy), ["file"]);
    fs::write(folder.join("a:b"), "").unwrap();
    let publish = || field(&cmd!(nodes[0], "publish", folder, "--name", "n").json(), "link");
    pc.start(&["--listen", &own_loopback(), "--join", &nodes[0].invite()]);
    cmd!(pc, "mirror", publish(), "--to", to).bytes();
    fs::write(folder.join("file"), "2").unwrap();
    publish();
    until("the mirror has the new version", || {
        fs::read(to.join("file")).is_ok_and(|bytes| bytes == b"2")
    });
    assert_eq!(names_in(&to), ["file"]);
    assert!(pc.log().contains("a:b: this disk does not allow such a name"), "{}", pc.log());
}

#[test]
#[ignore = "needs Wine"]
fn a_file_that_another_program_has_open_is_kept_and_so_is_the_download() {
    let lab = Lab::default();
    let (nodes, pc, file, copy) =
        (lab.ring(1, &[]), windows(&lab), lab.file(1 << 20), lab.file(10));
    let (link, before) = (nodes[0].publish(&file), contents(&copy));
    let mut holder = wine(&["hold.exe", copy.to_str().unwrap()]);
    holder.0.stdin(Stdio::piped());
    let mut holder = holder.spawn();
    assert_eq!(holder.first_line(), "open");
    cmd!(pc, "get", link, "-o", copy, "--force").fails(1, "the download is kept");
    assert_eq!(contents(&copy), before);
    drop(holder.0.stdin.take());
    assert!(holder.succeeds());
    assert_eq!(cmd!(pc, "get", link, "-o", copy, "--force").json()["fetched_bytes"], 0);
    assert_eq!(without_modes(contents(&copy)), contents(&file));
}

#[test]
#[ignore = "needs Wine"]
fn the_service_is_registered_serves_the_app_watches_a_folder_and_keeps_its_keys_private() {
    let lab = Lab::default();
    let (nodes, pc, folder, kit) =
        (lab.ring(1, &[]), windows(&lab), lab.folder(&[("a", "1")]), lab.path());
    cmd!(pc, "set", "listen", own_loopback()).bytes();
    cmd!(pc, "join", nodes[0].invite()).bytes();
    let mut install = cmd!(pc, "service", "install");
    // Wine hands its own stderr to every child, so the service would keep a pipe open.
    install.0.stderr(Stdio::null());
    let installed = install.json();
    assert_eq!(installed["running"], true);
    let entry = field(&installed, "entry");
    let (key, name) = entry.rsplit_once('\\').unwrap();
    assert!(wine(&["reg", "query", key, "/v", name]).text().ends_with(r#""service" "start""#));

    let app = App::of(&lab, &pc);
    assert_eq!(app.get("service"), json!({ "starts_at_login": true, "is_in_background": true }));
    let link = field(&cmd!(pc, "publish", folder, "--name", "n", "--watch").json(), "link");
    fs::write(folder.join("a"), "2").unwrap();
    until("the change is published", || cmd!(nodes[0], "cat", format!("{link}/a")).text() == "2");
    cmd!(pc, "backup", "-o", kit).bytes();
    // Wine shows an access list as a mode, in which the user's rights go to the group too.
    for secret in [&pc.path, &pc.path.join("member.key"), &pc.path.join("publisher.key"), &kit] {
        assert_eq!(secret.metadata().unwrap().permissions().mode() & 0o007, 0, "{secret:?}");
    }
    assert_eq!(cmd!(pc, "stop").json()["stopped"], true);
    let mut login = wine(&["wineboot"]);
    login.0.stdout(Stdio::null()).stderr(Stdio::null());
    login.bytes();
    until("it has started at login", || cmd!(pc, "status").report()["role"] == "member");
    cmd!(pc, "pause").bytes();
    cmd!(pc, "resume").bytes();
    assert_eq!(cmd!(pc, "service", "remove").json(), json!({ "removed": true, "stopped": true }));
    assert!(!wine(&["reg", "query", key, "/v", name]).output().status.success());
}

#[test]
#[ignore = "needs Wine"]
fn a_friend_gets_what_it_sends_and_its_demo_works() {
    let lab = Lab::default();
    let (pc, folder) = (windows(&lab), lab.folder(&[("deep/file", "1"), ("b", "2")]));
    let mut sender = cmd!(pc, "send", folder, "--listen", own_loopback(), "--json").spawn();
    lab.home()
        .fetches(&field(&serde_json::from_str(&sender.first_line()).unwrap(), "link"), &folder);
    assert!(sender.succeeds());
    assert!(cmd!(pc, "demo").text().contains("identical"));
}

#[test]
#[ignore = "needs Wine"]
fn another_case_hides_no_home_and_an_unsafe_hook_is_refused_at_once() {
    let lab = Lab::default();
    let (nodes, mut pc, above) = (lab.ring(1, &[]), windows(&lab), lab.folder(&[]));
    let link = nodes[0].publish(&lab.folder(&[("a", "a")]));
    pc.path = above.join("home");
    cmd!(pc, "publish", lab.file(1)).bytes();
    let shouted = |path: &Path| path.to_str().unwrap().to_uppercase();
    cmd!(pc, "get", link, "--force", "-o", shouted(&above)).fails(1, "holds the chordfs home");
    cmd!(pc, "get", link, "--force", "-o", shouted(&pc.path.join("store")))
        .fails(1, "part of the chordfs home");
    cmd!(pc, "publish", shouted(&pc.path.join("publisher.key"))).fails(1, "secrets");
    cmd!(pc, "set", "on-health", "echo %CHORDFS_HEALTH%").fails(2, "!CHORDFS_");
    cmd!(pc, "mirror", link, "--on-update", "echo %chordfs_label%").fails(2, "!CHORDFS_");
}
