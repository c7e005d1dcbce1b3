//! Checksums, names, mirrors, search and encryption.

use std::{fs, os::unix::fs::FileExt, process::Command};

use chordfs_tests::{
    cmd,
    lab::{Lab, Run, binary, field, own_loopback, until},
    trees::{contents, files_in, try_contents},
};

#[test]
fn what_sha256sum_prints_fetches_the_file() {
    let lab = Lab::default();
    let (nodes, file, folder) =
        (lab.ring(2, &[]), lab.file(9 << 20), lab.folder(&[("a/b", "abc")]));
    let mut sha256sum = Command::new("sha256sum");
    sha256sum.arg(&file);
    let line = Run::of(sha256sum).text();
    nodes[0].publish(&file);
    for target in [&line, &line[..64], &format!("sha256:{}", line[..64].to_uppercase())] {
        nodes[1].fetches(target, &file);
    }
    let blake3 = "blake3:6437b3ac38465133ffb63b75273a8db548c558465d79db03fd359c6cd5bd9d85";
    nodes[0].publish(&folder);
    cmd!(nodes[1], "cat", blake3).fails(3, "no file with the checksum");
    cmd!(nodes[0], "publish", folder, "--checksums").bytes();
    assert_eq!(cmd!(lab.home(), "cat", blake3, "--peer", nodes[1].addr()).text(), "abc");
}

#[test]
fn a_name_moves_on_keeps_its_history_and_moves_with_its_key() {
    let lab = Lab::default();
    let (mut nodes, versions) =
        (lab.ring(4, &[]), ["1", "2", "3"].map(|text| lab.folder(&[("v", text)])));
    let first =
        cmd!(nodes[0], "publish", versions[0], "--name", "app", "--keywords", "Überwald,nightly")
            .json();
    let second =
        cmd!(nodes[0], "publish", versions[1], "--name", "app", "--keywords", "überwald").json();
    let (link, name) = (field(&first, "link"), field(&second, "name"));
    assert_eq!(cmd!(nodes[0], "cat", "app@1/v").text(), "1");
    nodes[0].kill();
    lab.home().fetches(&link, &versions[1]);
    let found = cmd!(nodes[2], "search", "U\u{308}BERWALD", "App").json();
    assert_eq!(
        (found["results"].as_array().unwrap().len(), &found["results"][0]["id"]),
        (1, &second["id"])
    );
    lab.home().fetches(&field(&found["results"][0], "link"), &versions[1]);

    fs::copy(nodes[0].path.join("publisher.key"), nodes[1].path.join("publisher.key")).unwrap();
    assert_eq!(cmd!(nodes[1], "publish", versions[2], "--name", "app").json()["version"], 3);
    let history = cmd!(nodes[3], "history", name).json();
    assert!(history["versions"][0]["version"] == 1 && history["versions"][0]["id"] == first["id"]);
    assert_eq!(history["versions"].as_array().unwrap().len(), 3);
    cmd!(nodes[3], "cat", format!("{name}@4/v")).fails(3, "no version 4");
}

#[test]
fn a_mirror_follows_survives_a_restart_and_stops() {
    let lab = Lab::default();
    let (mut nodes, folder, copy) =
        (lab.ring(3, &["--replicas", "1"]), lab.folder(&[("old", "1")]), lab.path());
    fs::rename(lab.file(6 << 20), folder.join("big")).unwrap();
    let publisher = lab.home();
    cmd!(publisher, "join", nodes[0].invite()).bytes();
    let link = field(&cmd!(publisher, "publish", folder, "--name", "app").json(), "link");
    let occupied = lab.folder(&[("mine", "keep")]);
    cmd!(nodes[1], "mirror", link, "--to", occupied).fails(1, "is not empty");
    cmd!(publisher, "mirror", link).fails(1, "not running");
    cmd!(nodes[1], "mirror", "ab".repeat(32)).fails(3, "has no file or folder");
    cmd!(nodes[1], "mirror", link, "--to", copy).bytes();
    assert_eq!(contents(&copy), contents(&folder));

    nodes[1].kill();
    nodes[1].start(&[]);
    nodes[1].wait_for_ring(3);
    let before = contents(&folder);
    fs::rename(folder.join("old"), folder.join("new")).unwrap();
    cmd!(publisher, "publish", folder, "--name", "app").bytes();
    until("the mirror follows", || try_contents(&copy).is_ok_and(|now| now != before));
    assert_eq!(contents(&copy), contents(&folder));
    assert!(
        cmd!(nodes[1], "status").json()["received_bytes"].as_u64().unwrap() < 1 << 20,
        "only the change moves"
    );
    let listed = cmd!(nodes[1], "list").json();
    assert_eq!(
        (&listed["items"][0]["kind"], &listed["items"][0]["version"]),
        (&"mirrored".into(), &2.into())
    );

    [0, 2].iter().for_each(|at| nodes[*at].kill());
    lab.home().fetches(&link, &folder);
    cmd!(nodes[1], "mirror", "--stop", "app").bytes();
    assert_eq!(
        (cmd!(nodes[1], "list").text(), contents(&copy)),
        (String::new(), contents(&folder))
    );

    // A single file goes inside the folder, and a folder made anew is no longer the mirror's.
    let file = folder.join("new");
    let file_link = nodes[1].publish(&file);
    cmd!(nodes[1], "mirror", file_link, "--to", copy).bytes();
    assert_eq!(contents(&copy), contents(&lab.folder(&[("new", "1")])));
    fs::remove_dir_all(&copy).and_then(|()| fs::rename(occupied, &copy)).unwrap();
    cmd!(nodes[1], "mirror", file_link, "--to", copy).fails(1, "is not empty");
}

#[test]
fn a_mirror_that_cannot_be_made_whole_keeps_its_pins_and_lets_the_others_lapse() {
    let lab = Lab::default();
    let (mut nodes, publisher) = (lab.ring(1, &["--replicas", "1"]), lab.home());
    cmd!(publisher, "join", nodes[0].invite()).bytes();
    let many = |tag: &str| {
        let files: Vec<_> = (0..100).map(|n| (n.to_string(), format!("{tag} {n:200}"))).collect();
        lab.folder(&files.iter().map(|(name, text)| (&name[..], &text[..])).collect::<Vec<_>>())
    };
    let [failing, stopped] =
        ["rots", "goes"].map(|tag| cmd!(publisher, "publish", many(tag)).text());
    for id in [&failing, &stopped] {
        cmd!(nodes[0], "mirror", id).bytes();
    }
    let segment = files_in(&nodes[0].path.join("store/segments")).remove(0);
    let at = fs::read(&segment).unwrap().windows(5).position(|bytes| bytes == b"rots ").unwrap();
    fs::File::options().write(true).open(segment).unwrap().write_all_at(b"R", at as u64).unwrap();
    assert_eq!(cmd!(nodes[0], "fsck").report()["damaged"], 1);

    // With a second host, this one's copies of about half the blocks are surplus unless pinned.
    let other = lab.join(&nodes[0], &[]);
    until("the other host has its share", || {
        cmd!(other, "status").json()["blocks"].as_u64() > Some(40)
    });
    // The three records of the publisher's catalogue are not pinned.
    let surplus = || cmd!(nodes[0], "gc").json()["surplus"].as_u64().unwrap();
    assert!(surplus() <= 3);
    cmd!(nodes[0], "mirror", "--stop", stopped).bytes();
    until("its pins have lapsed", || surplus() > 3);
    drop(other);
    nodes[0].kill();
    nodes[0].start(&[]);
    nodes[0].wait_for_ring(1);
    assert_eq!(cmd!(nodes[0], "check", failing).report()["missing"], 1);
}

#[test]
fn hosts_of_encrypted_content_see_neither_names_nor_bytes() {
    let lab = Lab::default();
    let (nodes, folder) = (lab.ring(2, &[]), lab.folder(&[("telling-name", "telling words")]));
    fs::rename(lab.file(4 << 20), folder.join("big")).unwrap();
    let link = cmd!(nodes[0], "publish", folder, "--encrypt", "--name", "diary").text();
    assert_eq!(
        cmd!(lab.home(), "cat", format!("{link}/telling-name"), "--offset", "8").text(),
        "words"
    );
    fs::write(folder.join("more"), "telling more").unwrap();
    let second = cmd!(nodes[0], "publish", folder, "--encrypt", "--name", "diary").json();
    assert!(second["new_bytes"].as_u64().unwrap() < 10_000, "{second}");
    lab.home().fetches(&link, &folder);
    nodes[0].fetches("diary", &folder);
    cmd!(nodes[1], "mirror", field(&second, "name")).bytes();
    cmd!(nodes[1], "ls", field(&second, "id")).fails(1, "only its link holds the key");
    for path in files_in(&nodes[1].path) {
        assert!(
            !fs::read(&path).unwrap().windows(7).any(|window| window == b"telling"),
            "{path:?}"
        );
    }
}

/// Runs the `sh` blocks of the walk-through. Each starts with a comment that says whose machine it is.
#[test]
fn the_walk_through_works_as_written() {
    let (lab, page) = (Lab::default(), include_str!("../../../docs/mirroring.md"));
    let (work, mut homes) =
        (lab.folder(&[("dist/app.txt", "one")]), std::collections::BTreeMap::new());
    let path =
        format!("{}:{}", binary().parent().unwrap().display(), std::env::var("PATH").unwrap());
    let (mut variables, mut printed) =
        (std::collections::BTreeMap::<String, String>::new(), String::new());
    for block in page.split("```sh\n").skip(1).filter_map(|rest| rest.split_once("```")) {
        let (machines, script) = block.0.split_once('\n').unwrap();
        for machine in machines.trim_start_matches("# ").split(", ") {
            let home = homes.entry(machine).or_insert_with(|| lab.home());
            for line in
                script.lines().map(|line| line.replace("/srv/www", &format!("www/{machine}")))
            {
                if let Some(flags) = line.strip_prefix("chordfs node") {
                    let flags =
                        flags.replace("$INVITE", variables.get("INVITE").map_or("", |word| word));
                    home.start(
                        &[
                            &["--listen", &own_loopback()],
                            &flags.split_whitespace().collect::<Vec<_>>()[..],
                        ]
                        .concat(),
                    );
                    continue;
                }
                let mut shell = Command::new("sh");
                shell
                    .args(["-ec", &line])
                    .envs(&variables)
                    .env("PATH", &path)
                    .env("CHORDFS_HOME", &home.path)
                    .current_dir(&work);
                let output = Run::of(shell).output();
                assert!(output.status.success(), "{line}: {output:?}");
                printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
                for (name, start) in [("INVITE", "chordfs:invite-"), ("LINK", "chordfs:link-")] {
                    if let Some(word) =
                        printed.split_whitespace().find(|word| word.starts_with(start))
                    {
                        variables.entry(name.into()).or_insert(word.into());
                    }
                }
            }
        }
    }
    assert_eq!((homes.len(), printed.trim()), (5, "one"));
    let mirrored = work.join("www/friend-3/app");
    until("the mirror follows", || {
        try_contents(&mirrored).is_ok_and(|now| now == contents(&work.join("dist")))
    });
}
