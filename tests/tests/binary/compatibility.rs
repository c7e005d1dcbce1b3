//! What each release wrote opens whole, and what a later one wrote is left alone.

use std::{collections::BTreeMap, fs, os::unix::fs::MetadataExt, path::Path, process::Command};

use chordfs_tests::{
    cmd,
    lab::{Home, Lab, Run, field, has, own_loopback},
    trees::contents,
    web::ask,
};

type Words = BTreeMap<&'static str, &'static str>;

/// A copy of the home in the folder `format`, and the `words` that were printed when it was made.
fn golden(lab: &Lab, format: &str, words: &'static str) -> (Home, Words) {
    let (home, mut copy) = (lab.home(), Command::new("cp"));
    let original = Path::new(env!("CARGO_MANIFEST_DIR")).join(format).join("home");
    copy.arg("-r").arg(original).arg(&home.path);
    Run::of(copy).bytes();
    (home, words.lines().filter_map(|line| line.split_once(' ')).collect())
}

pub fn first_release(lab: &Lab) -> (Home, Words) {
    golden(lab, "format-1", include_str!("../../format-1/words.txt"))
}

fn second_release(lab: &Lab) -> (Home, Words) {
    golden(lab, "format-2", include_str!("../../format-2/words.txt"))
}

/// Its node was killed. It had a watch on `/srv/photos` and a mirror in `/srv/copy`, which this ends, so that no test touches
/// those folders.
fn third_release(lab: &Lab) -> (Home, Words) {
    let (home, words) = golden(lab, "format-3", include_str!("../../format-3/words.txt"));
    let items = cmd!(home, "list").json()["items"].take();
    let items = items.as_array().expect("a list");
    let folders = items.iter().filter_map(|item| item["watched"].as_str().or(item["to"].as_str()));
    assert_eq!((items.len(), Vec::from_iter(folders)), (12, vec!["/srv/photos", "/srv/copy"]));
    cmd!(home, "unwatch", "photos").bytes();
    cmd!(home, "mirror", "--stop", "notes").bytes();
    (home, words)
}

/// What `seq` prints, which is the same for ever.
fn numbers(lab: &Lab, last: u32) -> std::path::PathBuf {
    let path = lab.path();
    fs::write(&path, (1..=last).map(|number| format!("{number}\n")).collect::<String>())
        .expect("a file");
    path
}

#[test]
fn a_home_of_the_first_release_opens_whole() {
    let lab = Lab::default();
    for has_index in [true, false] {
        let (mut home, words) = first_release(&lab);
        if !has_index {
            fs::remove_dir_all(home.path.join("store/index")).unwrap();
        }
        home.start(&["--listen", &own_loopback()]);
        assert_eq!(field(&home.ready, "peer_id"), words["peer"]);
        assert_eq!(cmd!(home, "status").json()["quota"], 100_000_000);
        assert_eq!(cmd!(home, "list").json()["items"].as_array().unwrap().len(), 5);
        let stranger = lab.home();
        let cat = |target: &str| cmd!(stranger, "cat", target, "--peer", home.addr()).text();
        assert_eq!(cat(&format!("{}/a", words["name-link"])), "two");
        assert_eq!(cat(&format!("{}@1/a", words["name-link"])), "one");
        assert_eq!(cat(&format!("{}/a", words["encrypted-link"])), "two");
        home.fetches(words["numbers"], &numbers(&lab, 90_000));
        home.fetches(words["numbers-sha256"], &numbers(&lab, 90_000));
        assert_eq!(
            cmd!(stranger, "join", words["invite"], "--peer", home.addr()).json()["known_members"],
            1
        );
        assert_eq!(cmd!(stranger, "search", "golden").json()["results"][0]["id"], words["folder"]);

        let folder = lab.folder(&[("a", "two"), ("sub/empty", "")]);
        let again = cmd!(home, "publish", folder, "--encrypt", "--name", "secret").json();
        assert_eq!((&again["new_bytes"], &again["version"]), (&0.into(), &2.into()));
        assert_eq!(cmd!(home, "hash", folder).text(), words["folder"]);
        assert_eq!(
            (cmd!(home, "fsck").json()["damaged"].as_u64(), home.log().contains("WARN")),
            (Some(0), false)
        );
    }
}

#[test]
fn a_home_of_the_second_release_opens_whole() {
    let lab = Lab::default();
    let (mut home, words) = second_release(&lab);
    home.start(&["--listen", &own_loopback()]);
    assert_eq!(field(&home.ready, "peer_id"), words["peer"]);
    assert_eq!(home.member_id(), words["member"]);
    assert_eq!(cmd!(home, "list").json()["items"].as_array().unwrap().len(), 6);
    let members = cmd!(home, "members").json()["members"].take();
    let admins = members.as_array().unwrap().iter().filter(|member| member["is_admin"] == true);
    assert_eq!(
        admins.map(|admin| field(admin, "label")).collect::<Vec<_>>(),
        ["founder", "friend"]
    );
    assert!(!members.to_string().contains(words["expelled"]));

    // Every lease has an owner, so this takes nothing.
    cmd!(home, "gc", "--unowned", "--force").bytes();
    let stranger = lab.home();
    let cat = |target: &str| cmd!(stranger, "cat", target, "--peer", home.addr()).text();
    assert_eq!(cat(&format!("{}/a", words["name-link"])), "two");
    assert_eq!(cat(&format!("{}@1/a", words["name-link"])), "one");
    assert_eq!(cat(&format!("{}/a", words["encrypted-link"])), "two");
    assert_eq!(cat(words["mirrored"]), "mirrored");
    home.fetches(words["numbers-sha256"], &numbers(&lab, 9000));
    for invite in ["invite", "voucher"] {
        let newcomer = lab.home();
        cmd!(newcomer, "join", words[invite], "--peer", home.addr()).bytes();
        assert_eq!(cmd!(newcomer, "search", "golden").json()["results"][0]["id"], words["folder"]);
    }
    cmd!(stranger, "join", words["void-invite"], "--peer", home.addr()).fails(5, "invite");

    let folder = lab.folder(&[("a", "two"), ("sub/empty", "")]);
    let again = cmd!(home, "publish", folder, "--encrypt", "--name", "secret").json();
    assert_eq!((&again["new_bytes"], &again["version"]), (&0.into(), &3.into()));
    let released = cmd!(home, "unpublish", "numbers", "--now").json()["released_bytes"].as_u64();
    assert!(released > Some(100_000), "its ledger lists the parity too");
    assert_eq!(cmd!(home, "fsck").json()["damaged"], 0);
    assert!(!home.log().contains("WARN"), "{}", home.log());
}

#[test]
fn parity_of_the_second_release_rebuilds_its_file() {
    let lab = Lab::default();
    let (mut home, words) = second_release(&lab);
    let segment = home.path.join("store/segments/00000001.seg");
    let (mut bytes, file) = (fs::read(&segment).unwrap(), numbers(&lab, 9000));
    let chunk = fs::read(&file).unwrap();
    let start = bytes.windows(chunk.len()).position(|window| window == chunk).unwrap();
    bytes[start] ^= 1;
    fs::write(segment, bytes).unwrap();
    fs::remove_dir_all(home.path.join("store/index")).unwrap();
    home.start(&["--listen", &own_loopback()]);
    assert!(cmd!(lab.home(), "cat", words["parity-link"], "--peer", home.addr()).bytes() == chunk);
}

#[test]
fn a_home_of_the_third_release_opens_whole() {
    let lab = Lab::default();
    let (mut home, words) = third_release(&lab);
    home.start(&["--listen", &own_loopback(), "--http", "127.0.0.1:0"]);
    assert_eq!([field(&home.ready, "peer_id"), home.member_id()], [words["peer"], words["member"]]);
    assert_eq!(cmd!(home, "set").json()["settings"]["limit-hours"][0], "08:00-23:00");
    let members = cmd!(home, "members").text();
    assert!(members.contains(words["moved"]) && !members.contains(words["replaced"]));

    cmd!(home, "gc", "--unowned", "--force").bytes();
    let stranger = lab.home();
    let cat = |target: &str| cmd!(stranger, "cat", target, "--peer", home.addr()).text();
    assert_eq!(cat(&format!("{}@1/a", words["name-link"])), "one");
    assert_eq!(cat(&format!("{}/a", words["encrypted-link"])), "two");
    assert_eq!(cmd!(home, "cat", "friend:notes/n").text(), "mirrored");
    assert_eq!(cmd!(home, "cat", "last").text(), "last3");
    home.fetches("numbers", &numbers(&lab, 9000));
    for (link, message) in [("name-link", "first"), ("encrypted-link", "hidden")] {
        let history = cmd!(stranger, "history", words[link], "--peer", home.addr()).json();
        assert_eq!(history["versions"][0]["message"], message);
    }
    for link in ["name-link", "encrypted-link", "unnamed-link"] {
        let copy = lab.path();
        cmd!(stranger, "get", words[link], "-o", copy, "--peer", home.addr()).bytes();
        let file = fs::metadata(copy.join("a")).unwrap();
        assert_eq!((file.mtime(), file.mode() & 0o777), (1_000_000_000, 0o640), "{link}");
    }
    if has("curl") {
        let code = words["url"].rsplit('/').next().unwrap();
        let urls = cmd!(home, "url").text();
        let url = urls.split_whitespace().find(|url| url.ends_with(code)).unwrap();
        assert_eq!(ask(&format!("{url}/a"), &[]).2, b"two");
    }
    let released = cmd!(home, "unpublish", "numbers", "--now").json()["released_bytes"].as_u64();
    assert!(released > Some(100_000), "its ledger lists the parity too");
    assert_eq!(cmd!(home, "fsck").json()["damaged"], 0);
}

#[test]
fn a_token_and_a_kit_of_the_third_release_find_the_catalogue_in_the_ring() {
    let lab = Lab::default();
    let (mut host, words) = third_release(&lab);
    host.start(&["--listen", &own_loopback(), "--http", "127.0.0.1:0"]);

    // The name has remembered that it is encrypted.
    let (job, folder) =
        (lab.home().with_token(words["token"]), lab.folder(&[("a", "two"), ("sub/empty", "")]));
    let next = cmd!(job, "publish", folder, "--name", "secret", "--peer", host.addr()).json();
    assert_eq!(next["version"], 3);
    assert_ne!(next["id"], words["folder"]);

    let (restored, kit) = (lab.home(), lab.path());
    fs::write(&kit, words["kit"]).unwrap();
    cmd!(restored, "restore", kit, "--peer", host.addr()).bytes();
    assert_eq!(restored.member_id(), words["member"]);
    assert_eq!(cmd!(restored, "cat", "secret@1/a").text(), "one");
    assert!(cmd!(restored, "list").text().contains("app@2 (listed)"));
}

#[test]
fn the_chunker_cuts_where_it_always_did() {
    let lab = Lab::default();
    let (home, words) = first_release(&lab);
    assert_eq!(cmd!(home, "hash", numbers(&lab, 3_000_000)).text(), words["many-numbers"]);
}

#[test]
fn newer_homes_links_and_manifests_are_refused_and_left_alone() {
    let lab = Lab::default();
    let (home, _) = first_release(&lab);
    // A file of one chunk is stored as it is, so this makes a block that passes for a root.
    let root = lab.path();
    fs::write(&root, [2, 0, 0]).unwrap();
    home.publish(&root);
    cmd!(home, "ls", chordfs_blockstore::BlockHash::of(&[2, 0, 0]).to_string())
        .fails(1, "published by a newer chordfs");
    // The version byte 2, and its checksum.
    cmd!(home, "get", "chordfs:link-akgobe7v").fails(2, "made by a newer chordfs");

    fs::write(home.path.join("version"), "4\n").unwrap();
    let before = contents(&home.path);
    for command in ["node", "status", "gc"] {
        cmd!(home, command).fails(1, "written by a newer chordfs");
    }
    assert!(contents(&home.path) == before);
}
