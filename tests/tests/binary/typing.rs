//! Input as people give it.

use std::{fs, path::Path};

use chordfs_tests::{
    cmd,
    disks::sh,
    lab::{Lab, Run, field, own_loopback, until},
    trees::{contents, files_in},
};

#[test]
fn every_spelling_of_a_path_inside_is_excluded_and_a_miss_is_warned_of() {
    let lab = Lab::default();
    let (home, work) =
        (lab.home(), lab.folder(&[("p[1]/a", "a"), ("p[1]/sub/se\u{301}c[r]/key", "k")]));
    sh(&work, "ln -s 'p[1]' alias");
    let clean = lab.folder(&[("a", "a")]);
    fs::create_dir(clean.join("sub")).unwrap();
    let (clean, whole) =
        (cmd!(home, "hash", clean).text(), format!("{}/p[1]/sub/§", work.display()));
    let spellings = [
        "§",
        "sub/§",
        "/sub/§/",
        "./sub//§",
        "sub/../sub/./§",
        "p[1]/sub/§",
        "./p[1]/sub/§/",
        "p[1]/sub/s*",
        "p[1]/*/s*",
        "alias/sub/§",
        "~/p[1]/sub/§",
        "p[1]/../p[1]/sub/§",
        &whole,
    ];
    for spelling in spellings.map(|text| text.replace('§', "s\u{e9}c[r]")) {
        for paths in ["p[1]", "alias/"] {
            let mut hash = cmd!(home, "hash", paths, "--exclude", spelling);
            hash.0.current_dir(&work).env("HOME", &work);
            let output = hash.output();
            assert_eq!(
                (output.stdout.trim_ascii(), &output.stderr[..]),
                (clean.as_bytes(), &b""[..]),
                "{spelling}"
            );
        }
    }
    let mut from_inside = cmd!(home, "hash", "..", "--exclude", "/s*c*", "--exclude", "");
    from_inside.0.current_dir(work.join("p[1]/sub"));
    assert_eq!(from_inside.text(), cmd!(home, "hash", work.join("p[1]")).text());
    let warning = Run::said(cmd!(home, "publish", work, "--exclude", "secert", "--exclude", "a"));
    assert!(warning.contains("warning: the exclude pattern `secert` matches nothing"), "{warning}");
}

#[test]
fn pattern_files_and_gitignore_leave_out_what_git_would() {
    let lab = Lab::default();
    let kept = [("a.c", ""), ("keep.o", ""), ("sub/build", "a file"), ("sub/x.log", "")];
    let project =
        lab.folder(&[&kept[..], &[("a.o", ""), ("build/x", ""), ("secret/k", "")]].concat());
    let (home, list) = (lab.home(), lab.path());
    let name = project.file_name().unwrap().to_str().unwrap();
    let text = format!("\u{feff}# objects\r\n*.o\r\n!keep.o\r\n\r\nbuild/\r\n{name}/secret \r\n");
    let clean = cmd!(home, "hash", lab.folder(&kept)).text();
    for bytes in
        [text.clone().into_bytes(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()]
    {
        fs::write(&list, bytes).unwrap();
        assert_eq!(cmd!(home, "hash", project, "--exclude-from", list).text(), clean);
    }
    cmd!(home, "publish", project, "--exclude-from", "absent").fails(1, "cannot read absent");

    let rules = [(".gitignore", "*.log\n/top\n{a}\n"), ("sub/.gitignore", "!wanted.log\nlocal/\n")];
    let kept = [&rules[..], &[("sub/wanted.log", ""), ("sub/top", ""), ("z/local/a", "")]].concat();
    let left_out = [
        (".git/info/exclude", "mine"),
        ("top", ""),
        ("{a}", ""),
        ("sub/a.log", ""),
        ("sub/local/a", ""),
        ("sub/mine", ""),
    ];
    let (repository, clean) = (lab.folder(&[&kept[..], &left_out].concat()), lab.folder(&kept));
    for part in ["", "sub"] {
        let id = cmd!(home, "hash", repository.join(part), "--gitignore").text();
        assert_eq!(id, cmd!(home, "hash", clean.join(part)).text(), "{part}");
    }
    // As `publish *` names them.
    let named = ["top", "z", ".git"].map(|name| repository.join(name));
    let id = cmd!(home, "hash", named[0], named[1], named[2], "--gitignore").text();
    assert_eq!(id, cmd!(home, "hash", lab.folder(&[("z/local/a", "")])).text());
    let pointer = format!("gitdir: {}/.git", repository.display());
    let above = lab.folder(&[("tree/.git", &pointer), ("tree/mine", ""), ("tree/a", "")]);
    assert_eq!(
        cmd!(home, "hash", above, "--gitignore").text(),
        cmd!(home, "hash", lab.folder(&[("tree/a", "")])).text()
    );
}

#[test]
fn several_paths_become_one_folder() {
    let lab = Lab::default();
    let (home, tree) =
        (lab.home(), lab.folder(&[("z", "z"), ("docs/z", "b"), ("docs/c.tmp", ""), ("d.tmp", "")]));
    let paths = ["z", "docs/", "z", "d.tmp"].map(|name| tree.join(name));
    let id =
        cmd!(home, "publish", paths[0], paths[1], paths[2], paths[3], "--exclude", "*.tmp").text();
    home.fetches(&id, &lab.folder(&[("z", "z"), ("docs/z", "b")]));
    cmd!(home, "publish", paths[0], tree.join("docs/z")).fails(2, "would have the same name");
    // What a shell makes of a pattern without quotes.
    cmd!(home, "publish", tree, "--exclude", paths[0], paths[3]).fails(2, "in quotes");
    cmd!(home, "publish", "--exclude", paths[0], paths[3], tree).fails(2, "in quotes");
    cmd!(home, "publish", paths[0], paths[3], "--exclude", paths[0], paths[3])
        .fails(2, "in quotes");
    let anchored = cmd!(home, "hash", "--exclude", "/c.tmp", paths[0], paths[1]).text();
    assert_eq!(anchored, id);
    cmd!(home, "publish", paths[0], "-").fails(2, "stdin has no name");
    cmd!(home, "publish", paths[0], "absent").fails(1, "cannot read absent");
}

#[test]
fn pasted_invites_links_and_checksum_lines_work() {
    let lab = Lab::default();
    let (nodes, member, file, into) = (lab.ring(1, &[]), lab.home(), lab.file(1000), lab.path());
    let dressed = |word: String| format!("<{}\r\n> {}>.", &word[..40], &word[40..]);
    cmd!(member, "join", dressed(nodes[0].invite())).bytes();
    lab.home().fetches(&dressed(member.publish(&file)), &file);
    let sum = sh(Path::new("/"), &format!("sha256sum < {}", file.display()));
    cmd!(member, "get", format!("SHA256 (../app.iso) = {}", &sum[..64]), "--into", into).bytes();
    assert_eq!(contents(&into.join("app.iso")), contents(&file));
}

#[test]
fn a_word_inside_a_name_without_spaces_is_found() {
    let lab = Lab::default();
    let longest = String::from_iter((0..85).filter_map(|n| char::from_u32(0x4e00 + n)));
    let (home, tree) = (
        lab.home(),
        lab.folder(&[("大阪の地図2025.zip", "a"), ("大学と阪神", "b"), (&longest, "c")]),
    );
    let words = Vec::from_iter((0..60).map(|n| format!("w{n}"))).join(",");
    for file in files_in(&tree) {
        cmd!(home, "publish", file, "--keywords", words).bytes();
    }
    for (word, count) in [
        ("大阪", 1),
        ("阪", 2),
        ("地図 2025", 1),
        ("大阪の地図2025", 1),
        ("東京", 0),
        (&longest[240..], 1),
    ] {
        assert_eq!(
            cmd!(home, "search", word).json()["results"].as_array().unwrap().len(),
            count,
            "{word}"
        );
    }
}

#[test]
fn symlinks_are_followed_while_they_stay_inside() {
    let lab = Lab::default();
    let (home, tree) = (lab.home(), lab.folder(&[("v1/bin/app", "x"), ("v1/conf", "c")]));
    sh(
        &tree,
        "ln -s v1 latest; ln -s latest/bin bin; ln -s bin/../conf conf; ln -s .. out; ln -s /etc abs; ln -s loop loop",
    );
    let id = cmd!(home, "publish", tree).text();
    let at = |path: &str| format!("{id}/{path}");
    for (path, text) in [("latest/bin/app", "x"), ("bin/app", "x"), ("conf", "c")] {
        assert_eq!(cmd!(home, "cat", at(path)).text(), text);
    }
    home.fetches(&at("latest"), &tree.join("v1"));
    assert_eq!(cmd!(home, "ls", at("bin")).json()["entries"][0]["name"], "app");
    assert_eq!(cmd!(home, "check", at("bin/app")).report()["blocks"], 1);
    for (path, why) in
        [("out/x", "leads out"), ("abs/passwd", "leads out"), ("loop", "in a circle")]
    {
        cmd!(home, "cat", at(path)).fails(3, why);
    }
}

#[test]
fn empty_input_is_warned_of_and_the_kernels_files_are_published() {
    let lab = Lab::default();
    let home = lab.home();
    cmd!(home, "publish", lab.file(10), "--name", "db").bytes();
    let warning = Run::said(cmd!(home, "publish", "-", "--name", "db"));
    assert!(
        warning.contains("warning: the input was empty") && warning.contains("unpublish db@2"),
        "{warning}"
    );
    for path in ["/proc/version", "/sys/devices/system/cpu/online"] {
        assert_eq!(
            cmd!(home, "cat", cmd!(home, "publish", path).text()).bytes(),
            fs::read(path).unwrap()
        );
    }
}

#[test]
fn a_mirror_of_one_part_holds_only_that_and_follows_it() {
    let lab = Lab::default();
    let (mut nodes, source, to) =
        (lab.ring(2, &["--replicas", "1"]), lab.folder(&[("v1/a", "1")]), lab.path());
    fs::rename(lab.file(8 << 20), source.join("big")).unwrap();
    sh(&source, "ln -s v1 docs");
    let publish = || cmd!(nodes[0], "publish", source, "--name", "app", "--encrypt").text();
    let part = format!("{}/docs", publish());
    cmd!(nodes[1], "mirror", format!("{part}/absent")).fails(3, "no path");
    assert!(
        cmd!(nodes[1], "mirror", part, "--to", to).json()["fetched_bytes"].as_u64().unwrap()
            < 10_000
    );
    fs::write(source.join("v1/b"), "2").unwrap();
    publish();
    until("the mirror follows", || to.join("b").exists());
    assert_eq!(cmd!(nodes[1], "list").json()["items"][0]["part"], "docs");
    nodes[0].kill();
    nodes[1].wait_for_ring(1);
    lab.home().fetches(&part, &source.join("v1"));
    assert_eq!(cmd!(nodes[1], "mirror", "--stop", "app/docs").json()["stopped"], 1);
}

#[test]
fn a_copied_home_says_how_to_get_a_key_of_its_own() {
    let lab = Lab::default();
    let (mut nodes, mut copy) = (lab.ring(3, &[]), lab.home());
    nodes[1].kill();
    sh(Path::new("/"), &format!("cp -a {} {}", nodes[1].path.display(), copy.path.display()));
    nodes[1].start(&[]);
    cmd!(copy, "node", "--listen", own_loopback()).fails(1, "node.key; it gets a key of its own");

    // The original comes second, and knows nothing of the copy's address.
    nodes[1].kill();
    copy.start(&["--listen", &own_loopback()]);
    nodes[0].wait_for_ring(3);
    nodes[1].start(&[]);
    until("one of them warns", || (copy.log() + &nodes[1].log()).contains("the same key"));
    copy.kill();
    fs::remove_file(copy.path.join("node.key")).unwrap();
    copy.start(&[]);
    nodes[0].wait_for_ring(4);
    assert_ne!(field(&copy.ready, "peer_id"), field(&nodes[1].ready, "peer_id"));
}

#[test]
fn a_rate_is_in_bits_where_its_unit_says_so_and_is_told_in_both() {
    let lab = Lab::default();
    let bits = ["8 Mb/s", "8Mbit", "8 Mbit/s", "8mbps", "8000 kb/s"];
    let bytes = ["1M", "1mb", "1 MB/s", "1mb/s", "1MBps"];
    let cases = bits.into_iter().chain(bytes).map(|text| (text, "976.6 KiB/s (8.0 Mbit/s)"));
    // Format 2 accepted this one, so it gets the lowest limit.
    for (text, told) in cases.chain([("100 kb/s", "32.0 KiB/s")]) {
        let nodes = lab.ring(1, &["--limit-up", text]);
        until(text, || nodes[0].log().contains(&format!("limit-up is {told}")));
    }
}

#[test]
fn a_lease_is_told_and_a_doubtful_one_is_warned_of() {
    let lab = Lab::default();
    let (home, file) = (lab.home(), lab.file(10));
    for (lease, warning) in
        [("10M", "means months"), ("6m", "means minutes"), ("5000y", "over a century")]
    {
        assert!(cmd!(home, "publish", file, "--lease", lease).said().contains(warning), "{lease}");
    }
    let said = cmd!(home, "publish", file, "--lease", "90d").said();
    assert!(said.contains("at least until 20") && !said.contains("warning"), "{said}");
    let until =
        cmd!(home, "publish", file, "--lease", "90d").json()["leased_until"].as_u64().unwrap();
    assert_eq!((until + 3600 - std::time::UNIX_EPOCH.elapsed().unwrap().as_secs()) / 86_400, 90);
}

#[test]
fn a_huge_argument_is_cut_and_a_huge_config_is_refused() {
    let lab = Lab::default();
    let (home, huge) = (lab.home(), "x y".repeat(33_000));
    let runs = [
        cmd!(home, "get", huge),
        cmd!(home, "publish", huge),
        cmd!(home, "join", huge),
        cmd!(home, huge),
    ];
    for output in runs.map(|run| run.output()) {
        assert!(
            !output.status.success() && (10..2000).contains(&output.stderr.len()),
            "{}",
            output.stderr.len()
        );
    }
    fs::create_dir_all(&home.path).unwrap();
    fs::File::create(home.path.join("config.toml")).unwrap().set_len(1 << 40).unwrap();
    cmd!(home, "publish", lab.file(1)).fails(2, "over 1 MiB");
}

#[test]
fn an_invite_works_as_a_double_click_selects_it() {
    let lab = Lab::default();
    let nodes = lab.ring(1, &[]);
    for start in ["chordfs:", "chordfs:invite-"] {
        cmd!(lab.home(), "join", nodes[0].invite().replace(start, "")).bytes();
    }
}

#[test]
fn a_link_or_an_invite_with_no_command_is_told_its_command() {
    let lab = Lab::default();
    let home = lab.ring(1, &[]).remove(0);
    let link = field(&cmd!(home, "publish", lab.file(1)).json(), "link");
    cmd!(home, link).fails(2, "chordfs get LINK");
    cmd!(home, link["chordfs:link-".len()..]).fails(2, "chordfs get LINK");
    cmd!(home, home.invite()).fails(2, "--join INVITE");
}
