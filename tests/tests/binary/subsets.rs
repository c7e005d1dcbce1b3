//! Fetching and mirroring a part of a folder.

use std::fs;

use chordfs_tests::{
    cmd,
    lab::{Lab, field, until},
    trees::{contents, try_contents},
};

const WANTED: [(&str, &str); 3] =
    [("2024/a.csv", "a"), ("raw/2024/c.csv", "c"), ("docs/b [1].md", "b")];

#[test]
fn patterns_choose_what_is_fetched_and_a_slip_destroys_nothing() {
    let lab = Lab::default();
    let (home, copy) = (lab.home(), lab.path());
    let folder = lab.folder(&[&WANTED[..], &[("2023/d.csv", "d"), ("docs/x", "x")]].concat());
    fs::rename(lab.file(5 << 20), folder.join("2024/raw.bin")).unwrap();
    let link = cmd!(home, "publish", folder, "--encrypt").text();
    let got = cmd!(
        home,
        "get",
        link,
        "-o",
        copy,
        "--include",
        "2024/",
        "--include",
        "b [1].md",
        "--exclude",
        "*.bin"
    )
    .json();
    assert!(
        contents(&copy) == contents(&lab.folder(&WANTED)) && got["fetched_bytes"] == 3,
        "{got}"
    );

    cmd!(home, "get", link, "-o", copy, "--force", "--include", "2023")
        .fails(1, "patterns leave out");
    cmd!(home, "get", link, "-o", copy, "--force", "--include", "2042").fails(3, "choose nothing");
    cmd!(home, "get", format!("{link}/docs/x"), "--include", "x", "-o", lab.path())
        .fails(2, "only from a folder");
    assert_eq!(contents(&copy), contents(&lab.folder(&WANTED)));
    let anchored = lab.path();
    let said = cmd!(
        home,
        "get",
        link,
        "-o",
        anchored,
        "--include",
        "/2024",
        "--exclude",
        "*.bin",
        "--exclude",
        "*.tpm"
    )
    .said();
    assert!(said.contains("`*.tpm` matches nothing"), "{said}");
    assert_eq!(contents(&anchored), contents(&lab.folder(&WANTED[..1])));
}

#[test]
fn a_mirror_keeps_only_what_its_patterns_choose_of_each_version() {
    let lab = Lab::default();
    let (mut nodes, folder, copy) =
        (lab.ring(2, &["--replicas", "1"]), lab.folder(&WANTED[..2]), lab.path());
    fs::rename(lab.file(20 << 20), folder.join("2024/raw.bin")).unwrap();
    let link = field(&cmd!(nodes[0], "publish", folder, "--name", "a", "--encrypt").json(), "link");
    let mirrored = cmd!(nodes[1], "mirror", link, "--to", copy, "--exclude", "*.bin").json();
    assert!(mirrored["fetched_bytes"].as_u64() < Some(10_000), "{mirrored}");
    fs::create_dir(folder.join("docs")).unwrap();
    fs::write(folder.join(WANTED[2].0), WANTED[2].1).unwrap();
    cmd!(nodes[0], "publish", folder, "--name", "a").bytes();
    let wanted = lab.folder(&WANTED);
    until("the mirror has the new file", || {
        try_contents(&copy).is_ok_and(|own| own == contents(&wanted))
    });
    assert_eq!(cmd!(nodes[0], "history", "a").json()["mirrors"][0]["is_whole"], false);

    nodes[0].kill();
    let alone = lab.path();
    let get = || {
        cmd!(lab.home(), "get", link, "-o", alone, "--exclude", "*.bin", "--peer", nodes[1].addr())
    };
    until("the mirror serves its part alone", || get().output().status.success());
    assert_eq!(contents(&alone), contents(&wanted));
}
