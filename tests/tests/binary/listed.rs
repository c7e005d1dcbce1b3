//! What the members of a group show each other.

use std::fs;

use chordfs_tests::{
    cmd,
    disks::sh,
    lab::{Home, Lab, field, until},
};

fn listed(home: &Home) -> Vec<String> {
    let names = cmd!(home, "names").json()["names"].as_array().expect("a list").clone();
    names.iter().map(|own| format!("{}:{}", field(own, "label"), field(own, "name"))).collect()
}

/// A member that runs no node.
fn member(lab: &Lab, host: &Home, label: &str) -> Home {
    let home = lab.home();
    cmd!(home, "join", host.invite(), "--label", label).bytes();
    home
}

#[test]
fn a_label_that_is_set_in_a_home_without_a_node_reaches_the_ring() {
    let lab = Lab::default();
    let (nodes, home) = (lab.ring(1, &[]), lab.home());
    cmd!(home, "set", "label", "first").bytes();
    cmd!(home, "join", nodes[0].invite()).bytes();
    assert!(cmd!(nodes[0], "members").text().contains("first"));
    cmd!(home, "set", "label", "second").bytes();
    cmd!(home, "publish", lab.folder(&[("v", "1")]), "--name", "notes", "--listed").bytes();
    assert_eq!(listed(&nodes[0]), ["second:notes"]);

    // A copy of the home does not bring back a label that the member has given up since.
    let copy = lab.copy(&home);
    cmd!(home, "set", "label", "off").bytes();
    for publisher in [&home, &copy] {
        publisher.publish(&lab.file(1));
        assert!(!cmd!(nodes[0], "members").text().contains("second"));
    }
}

#[test]
fn only_what_is_listed_is_shown_and_a_build_job_does_not_take_it_over() {
    let lab = Lab::default();
    let (nodes, folder) = (lab.ring(2, &[]), lab.folder(&[("v", "1")]));
    let mum = member(&lab, &nodes[0], "Mum");
    for (name, flag) in [("photos", "--listed"), ("diary", "--quiet"), ("recipes", "--listed")] {
        cmd!(mum, "publish", folder, "--name", name, "--encrypt", flag).bytes();
    }
    assert_eq!(listed(&nodes[1]), ["Mum:photos", "Mum:recipes"]);
    cmd!(nodes[1], "cat", "mum:diary/v").fails(3, "lists a name");
    cmd!(lab.home(), "names", "--peer", nodes[0].addr()).fails(5, "member");

    let job = lab.home().with_token(&cmd!(mum, "token", "--label", "ci").text());
    fs::write(folder.join("v"), "2").unwrap();
    cmd!(job, "publish", folder, "--name", "photos").bytes();
    assert_eq!(
        ["mum:photos/v", "mum:photos@1/v"].map(|target| cmd!(nodes[1], "cat", target).text()),
        ["2", "1"]
    );
    cmd!(job, "publish", folder, "--name", "photos", "--no-listed").bytes();
    assert_eq!(listed(&nodes[1]), ["Mum:recipes"]);
    cmd!(mum, "unpublish", "recipes").bytes();
    assert!(listed(&nodes[1]).is_empty());
}

#[test]
fn a_label_that_another_key_takes_is_refused_until_it_is_forgotten() {
    let lab = Lab::default();
    let nodes = lab.ring(2, &[]);
    let publish = |home: &Home, name, text| {
        cmd!(home, "publish", lab.folder(&[("v", text)]), "--name", name, "--listed").bytes()
    };
    let mum = member(&lab, &nodes[0], "mum");
    publish(&mum, "photos", "true");
    assert_eq!(cmd!(nodes[0], "cat", "mum:photos/v").text(), "true");
    let other = member(&lab, &nodes[0], "MUM");
    publish(&other, "photos", "false");
    publish(&other, "bank", "false");
    assert_eq!(cmd!(nodes[0], "cat", "mum:photos/v").text(), "true");
    cmd!(nodes[0], "cat", "mum:bank/v").fails(5, "another publisher key");
    cmd!(nodes[1], "cat", "mum:photos/v").fails(5, "several members");

    cmd!(nodes[0], "expel", mum.member_id()).bytes();
    cmd!(nodes[0], "cat", "mum:photos/v").fails(5, "another publisher key");
    cmd!(nodes[0], "names", "--forget", "Mum").bytes();
    assert_eq!(cmd!(nodes[0], "cat", "mum:photos/v").text(), "false");
}

#[test]
fn all_names_are_mirrored_under_safe_paths_and_a_command_gets_only_facts() {
    let lab = Lab::default();
    let (mut nodes, top) = (lab.ring(2, &["--label", "attic"]), lab.folder(&[]));
    let (folder, odd) = (lab.folder(&[("v", "1")]), member(&lab, &nodes[0], "../up"));
    let publish =
        |name: &str| cmd!(odd, "publish", folder, "--name", name, "--listed", "--encrypt").json();
    publish("Photos");
    let command = format!(
        r#"cd {}; echo "$CHORDFS_NAME@$CHORDFS_VERSION $(cat "$CHORDFS_DIR/v")" >> told; ! test -e fail"#,
        top.display()
    );
    let all =
        cmd!(nodes[0], "mirror", "--all", "--to", top.join("all"), "--on-update", command).json();
    assert_eq!(all["mirrors"][0]["name"], "../up:Photos");
    publish("photos");
    publish("$(touch x)");
    let told = || sh(&top, "touch told; LC_ALL=C sort told");
    until("three commands have run", || told().lines().count() == 3);
    assert_eq!(told().trim(), "$(touch x)@1 1\nPhotos@1 1\nphotos@1 1");
    let folders =
        sh(&top, "find . -type f | sed -E 's/[0-9a-f]{8}/N/' | LC_ALL=C sort | tr '\\n' ' '");
    assert_eq!(
        folders.trim(),
        "./all/_.._up/$(touch x)/v ./all/_.._up/Photos/v ./all/_.._up/photos (N)/v ./told"
    );
    let mirrors = &cmd!(odd, "history", "Photos").json()["mirrors"];
    assert!(mirrors[0]["label"] == "attic" && mirrors[0]["version"] == 1, "{mirrors}");

    cmd!(nodes[0], "mirror", "--stop", "photos").bytes();
    nodes[0].kill();
    nodes[0].start(&[]);
    sh(&top, "touch fail");
    fs::write(folder.join("v"), "2").unwrap();
    publish("Photos");
    until("the verdict tells of the command", || {
        cmd!(nodes[0], "status").json()["health"].to_string().contains("has failed")
    });
    assert!(told().lines().count() == 4 && told().contains("Photos@2 2"), "{}", told());
    assert_eq!(cmd!(nodes[0], "mirror", "--all", "--stop").json()["stopped"], 2);
    cmd!(nodes[0], "mirror", "--all", "--stop").fails(3, "does not mirror");
}

#[test]
fn a_slip_in_mirroring_all_neither_empties_the_copy_nor_ends_it() {
    let lab = Lab::default();
    let (nodes, top, folder) = (lab.ring(1, &[]), lab.path(), lab.folder(&[("a.jpg", "1")]));
    let (attic, parents) = (&nodes[0], ["mum", "dad"].map(|label| member(&lab, &nodes[0], label)));
    for parent in &parents {
        cmd!(parent, "publish", folder, "--name", "photos", "--listed").bytes();
    }
    cmd!(attic, "mirror", "--all", "--to", top).bytes();
    cmd!(attic, "mirror", "--all", "--to", top, "--include", "*.jgp").fails(3, "patterns");
    cmd!(attic, "mirror", "--all").bytes();
    fs::write(folder.join("b.jpg"), "2").unwrap();
    cmd!(parents[1], "publish", folder, "--name", "photos").bytes();
    until("the copy has the new photo", || top.join("dad/photos/b.jpg").exists());
    assert!(top.join("mum/photos/a.jpg").exists());
    cmd!(attic, "mirror", "--stop", "photos").fails(2, "(of dad)");
    assert!(
        cmd!(lab.home(), "join", attic.invite(), "--label", "Mum")
            .said()
            .contains("this label too")
    );
}
