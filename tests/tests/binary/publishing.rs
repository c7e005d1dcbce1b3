//! What goes in comes back, and what cannot go in is named.

use std::{
    ffi::OsStr,
    fs,
    io::Write,
    os::unix::{
        ffi::OsStrExt,
        fs::{MetadataExt, PermissionsExt, symlink},
        net::UnixListener,
    },
    path::Path,
    process::Stdio,
    sync::atomic::{AtomicBool, Ordering},
};

use chordfs_tests::{
    cmd,
    lab::{Lab, field, has},
    trees::files_in,
};
use rustix::fs::{CWD, Mode, OFlags, mkdirat, mkfifoat, openat};

#[test]
fn a_file_and_a_folder_outlive_their_publisher_and_one_more_host() {
    let lab = Lab::default();
    let (mut nodes, file) = (lab.ring(5, &[]), lab.file(24 << 20));
    let sources = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let published = cmd!(nodes[0], "publish", file).json();
    assert_eq!(
        (&published["copies"], &published["bytes"], &published["files"]),
        (&3.into(), &(24 << 20).into(), &1.into())
    );
    let folder_link = nodes[0].publish(&sources);
    nodes[..2].iter_mut().for_each(|node| node.kill());
    let stranger = lab.home();
    stranger.fetches(&field(&published, "link"), &file);
    stranger.fetches(&folder_link, &sources);
    stranger.fetches(&format!("{folder_link}/bin/sim/main.rs"), &sources.join("bin/sim/main.rs"));
    assert!(!stranger.path.exists(), "fetching needs no home");
}

#[test]
fn with_no_node_a_home_is_a_ring_of_one_that_a_node_later_spreads() {
    let lab = Lab::default();
    let (mut home, file) = (lab.home(), lab.file(3 << 20));
    let output = cmd!(home, "publish", file).output();
    let id = String::from_utf8(output.stdout).unwrap().trim().to_owned();
    assert!(String::from_utf8_lossy(&output.stderr).contains("in 1 copy"));
    assert_eq!(id, cmd!(lab.home(), "hash", file).text());
    assert!(
        cmd!(home, "cat", id, "--offset", "1MiB", "--length", "99").bytes()
            == fs::read(&file).unwrap()[1 << 20..][..99]
    );
    let others = lab.ring(3, &[]);
    home.start(&["--listen", "127.0.0.1:0", "--join", &others[0].invite()]);
    others[1].wait_for_copies(&id, 3);
    home.kill();
    others[2].fetches(&id, &file);
}

#[test]
fn a_small_edit_uploads_little_and_a_small_ring_is_called_so() {
    let lab = Lab::default();
    let (nodes, file) = (lab.ring(2, &[]), lab.file(16 << 20));
    let member = lab.home();
    cmd!(member, "join", format!(" {}\n", nodes[0].invite().to_uppercase())).bytes();
    let said = String::from_utf8(cmd!(member, "publish", file).output().stderr).unwrap();
    assert!(said.contains("in 2 copies") && said.contains("too few live hosts"), "{said}");
    assert_eq!(cmd!(member, "publish", file).json()["new_bytes"], 0);
    let mut bytes = fs::read(&file).unwrap();
    bytes.splice(5000..5000, *b"inserted");
    fs::write(&file, bytes).unwrap();
    assert!(
        (1..3 << 20).contains(&cmd!(member, "publish", file).json()["new_bytes"].as_u64().unwrap())
    );
}

#[test]
fn every_kind_of_entry_and_name_comes_back() {
    let lab = Lab::default();
    let (home, tree) =
        (lab.home(), lab.folder(&[("empty", ""), (".hidden", "x"), ("run", "#!/bin/sh")]));
    let names: [&[u8]; 7] = [
        b"\xff\xfe",
        "e\u{301}".as_bytes(),
        b"a b\nc",
        b"#?%&\\",
        b"-rf",
        b"\x1b[2J",
        &[b'n'; 255],
    ];
    names.iter().for_each(|name| fs::write(tree.join(OsStr::from_bytes(name)), name).unwrap());
    fs::create_dir(tree.join("nothing")).unwrap();
    fs::set_permissions(tree.join("run"), PermissionsExt::from_mode(0o755)).unwrap();
    for (name, to) in [("dangling", "nowhere"), ("absolute", "/etc"), ("loop", "loop")] {
        symlink(to, tree.join(name)).unwrap();
    }
    for path in [tree.clone(), tree.join("empty"), tree.join("nothing"), tree.join("run")] {
        home.fetches(&home.publish(&path), &path);
    }
    let named_link = lab.path();
    symlink(&tree, &named_link).unwrap();
    let id = cmd!(home, "hash", named_link).text();
    let listing = cmd!(home, "ls", id).text();
    assert!(
        listing.contains(r"\u{1b}[2J")
            && listing.contains(r"a b\nc")
            && listing.contains(r"\xff\xfe"),
        "{listing}"
    );
    assert_eq!(cmd!(home, "ls", id).json()["entries"].as_array().unwrap().len(), 14);
}

#[test]
fn special_files_and_the_home_are_skipped_by_name_and_globs_silently() {
    let lab = Lab::default();
    let (tree, mut home) = (
        lab.folder(&[("a", "1"), ("b.tmp", ""), ("sub/c.tmp", ""), ("sub/d", "2"), ("d", "")]),
        lab.home(),
    );
    home.path = tree.join("sub/home");
    mkfifoat(CWD, tree.join("pipe"), Mode::RWXU).unwrap();
    let _socket = UnixListener::bind(tree.join("socket")).unwrap();
    let output = cmd!(home, "publish", tree, "--exclude", "*.tmp", "--exclude", "/d").output();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(["/pipe:", "/socket:", "/sub/home:"].iter().all(|name| said.contains(name)), "{said}");
    home.fetches(
        String::from_utf8_lossy(&output.stdout).trim(),
        &lab.folder(&[("a", "1"), ("sub/d", "2")]),
    );
    cmd!(home, "publish", home.path).fails(1, "holds secrets");
    cmd!(home, "publish", home.path.join("publisher.key")).fails(1, "secrets of chordfs");
}

#[test]
fn a_pipe_gives_the_id_of_the_same_bytes_in_a_file() {
    let lab = Lab::default();
    let (home, file, fifo) = (lab.home(), lab.file(5 << 20), lab.path());
    let (id, bytes) = (cmd!(home, "hash", file).text(), fs::read(&file).unwrap());
    let mut run = cmd!(home, "publish", "-");
    run.0.stdin(Stdio::piped());
    let mut piped = run.spawn();
    piped.0.stdin.take().unwrap().write_all(&bytes).unwrap();
    assert_eq!(piped.first_line(), id);
    assert!(piped.succeeds());
    mkfifoat(CWD, &fifo, Mode::RWXU).unwrap();
    let mut named = cmd!(home, "publish", fifo).spawn();
    fs::write(&fifo, bytes).unwrap();
    assert_eq!(named.first_line(), id);
}

#[test]
fn a_file_that_is_missing_unreadable_or_changing_fails_by_name() {
    let lab = Lab::default();
    let (mut home, busy) = (lab.home(), lab.file(64 << 20));
    cmd!(home, "publish", "no\x1bsuch").fails(1, r"no\u{1b}such");
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut file = fs::File::options().append(true).open(&busy).unwrap();
            while !is_done.load(Ordering::Relaxed) && file.write_all(b"more").is_ok() {
                std::thread::sleep(std::time::Duration::from_micros(200));
            }
        });
        let output = std::panic::catch_unwind(|| {
            cmd!(lab.home(), "publish", busy).fails(1, "changed while")
        });
        is_done.store(true, Ordering::Relaxed);
        assert!(output.is_ok());
    });
    let tree = lab.folder(&[("secret", "x")]);
    fs::set_permissions(tree.join("secret"), PermissionsExt::from_mode(0o000)).unwrap();
    if rustix::process::geteuid().is_root() {
        if !has("setpriv") {
            return;
        }
        home.wrapper =
            ["setpriv", "--bounding-set=-dac_override,-dac_read_search"].map(Into::into).into();
    }
    cmd!(home, "publish", tree).fails(1, "secret: Permission denied");
}

#[test]
fn very_wide_and_very_deep_trees_need_few_open_files() {
    let lab = Lab::default();
    let (mut home, tree, copy) = (lab.home(), lab.folder(&[]), lab.path());
    (0..5000)
        .for_each(|number| fs::write(tree.join(format!("f{number}")), number.to_string()).unwrap());
    let mut level = openat(CWD, &tree, OFlags::DIRECTORY, Mode::empty()).unwrap();
    for _ in 0..300 {
        mkdirat(&level, "a-folder-with-a-long-name", Mode::RWXU).unwrap();
        level =
            openat(&level, "a-folder-with-a-long-name", OFlags::DIRECTORY, Mode::empty()).unwrap();
    }
    home.wrapper = ["sh", "-c", "ulimit -n 100 && exec \"$@\"", "sh"].map(Into::into).into();
    let id = cmd!(home, "publish", tree).text();
    cmd!(home, "get", id, "-o", copy).bytes();
    assert_eq!(cmd!(home, "hash", copy).text(), id);
    assert_eq!(cmd!(home, "cat", format!("{id}/f4321")).text(), "4321");
}

#[test]
fn zeros_take_no_room_in_the_store_or_the_copy() {
    let lab = Lab::default();
    let (home, sparse, copy) = (lab.home(), lab.file(1000), lab.path());
    fs::File::options().write(true).open(&sparse).unwrap().set_len(200 << 20).unwrap();
    let id = cmd!(home, "publish", sparse).text();
    assert!(cmd!(home, "status").json()["stored_bytes"].as_u64().unwrap() < 2 << 20);
    cmd!(home, "get", id, "-o", copy).bytes();
    let status = fs::metadata(&copy).unwrap();
    assert!(status.len() == 200 << 20 && status.blocks() * 512 < 2 << 20);
}

#[test]
fn the_demo_runs_and_leaves_nothing() {
    let lab = Lab::default();
    let (mut demo, scratch) = (cmd!(lab.home(), "demo"), lab.folder(&[]));
    demo.0.env("TMPDIR", &scratch);
    assert_eq!(demo.json()["identical"], true);
    assert!(files_in(&scratch).is_empty());
}
