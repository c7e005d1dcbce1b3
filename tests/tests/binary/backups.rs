//! Backing a home up, and restoring it on another machine.

use std::{fs, path::PathBuf};

use chordfs_tests::{
    cmd,
    lab::{Home, Lab, own_loopback, until},
    trees::contents,
};

fn kit_of(lab: &Lab, home: &Home) -> PathBuf {
    let kit = lab.path();
    cmd!(home, "backup", "-o", kit).bytes();
    kit
}

/// Whether each member with the label `mum` is an admin.
fn ranks_of_mum(home: &Home) -> Vec<bool> {
    let members = cmd!(home, "members").json()["members"].take();
    let mums = members.as_array().expect("a list").iter().filter(|member| member["label"] == "mum");
    mums.map(|member| member["is_admin"] == true).collect()
}

#[test]
fn a_founder_who_loses_two_laptops_gets_everything_back_from_one_kit() {
    let lab = Lab::default();
    let mut laptop = lab.ring(1, &["--private", "--label", "mum"]).remove(0);
    let (friends, photos) =
        ([(); 2].map(|()| lab.join(&laptop, &[])), lab.folder(&[("a.jpg", "a")]));
    laptop.wait_for_ring(3);
    let wants_kit =
        |home: &Home| cmd!(home, "doctor").report()["hints"].to_string().contains("no backup kit");
    assert!(wants_kit(&laptop) && !wants_kit(&friends[0]));
    let kit = kit_of(&lab, &laptop);
    assert!(!wants_kit(&laptop) && fs::read(&kit).unwrap().len() < 1000);
    cmd!(laptop, "publish", photos, "--name", "photos", "--encrypt").bytes();
    // The thief has the home, and tries to get a recovery key of their own.
    let thiefs_kit = kit_of(&lab, &laptop);
    cmd!(lab.home(), "restore", thiefs_kit, "--lost").fails(5, "no recovery key");
    let old_invite = laptop.invite();

    let second = lab.home();
    assert_eq!(
        cmd!(second, "restore", kit, "--lost").json()["untold_hosts"],
        serde_json::json!([])
    );
    assert!(!laptop.node().succeeds() && laptop.log().contains("reported lost"));
    cmd!(laptop, "expel", friends[0].member_id(), "--force").fails(5, "reported lost");
    cmd!(lab.home(), "join", old_invite).fails(5, "void");
    second.fetches("photos", &photos);
    assert_eq!(cmd!(second, "publish", lab.file(10), "--name", "photos").json()["version"], 2);

    let third = lab.home();
    cmd!(third, "restore", kit, "--lost").bytes();
    cmd!(second, "publish", photos).fails(5, "reported lost");
    assert_eq!((third.listed().len(), ranks_of_mum(&friends[1])), (2, vec![true]));
    let newcomer = lab.laptop(&third);
    assert_eq!(ranks_of_mum(&newcomer), [true]);
    cmd!(third, "expel", newcomer.member_id()).bytes();
    cmd!(newcomer, "publish", photos).fails(5, "expelled");
    // Without --lost, the kit gives the member's present key.
    let fourth = lab.home();
    cmd!(fourth, "restore", kit).bytes();
    assert_eq!(fourth.member_id(), third.member_id());
}

#[test]
fn a_member_who_is_no_admin_puts_only_their_own_machine_out() {
    let lab = Lab::default();
    let (hosts, laptop, file) = (lab.ring(1, &[]), lab.home(), lab.file(10));
    cmd!(laptop, "join", hosts[0].invite(), "--label", "mum").bytes();
    let (kit, new) = (kit_of(&lab, &laptop), lab.home());
    assert!(cmd!(new, "restore", kit, "--lost").said().contains("invite --reset"));
    cmd!(laptop, "publish", file).fails(5, "reported lost");
    lab.laptop(&hosts[0]).publish(&file);
    let says = |home: &Home, part| {
        cmd!(home, "doctor").report()[part].to_string().contains("invite --reset")
    };
    let wants_reset = |home: &Home| says(home, "hints") || says(home, "problems");
    assert!(says(&hosts[0], "problems") && says(&new, "hints") && !wants_reset(&laptop));
    cmd!(hosts[0], "invite", "--reset").bytes();
    assert!(!wants_reset(&hosts[0]) && !wants_reset(&new));
    cmd!(new, "publish", file, "--name", "diary").bytes();
    assert_eq!(ranks_of_mum(&hosts[0]), [false]);

    // An expulsion holds against the kit, which still gives the names back.
    cmd!(hosts[0], "expel", "mum").bytes();
    let outsider = lab.home();
    cmd!(outsider, "restore", kit, "--lost").fails(5, "publisher key is restored");
    cmd!(outsider, "join", hosts[0].invite()).bytes();
    assert_eq!(outsider.listed(), ["diary@1"]);
}

#[test]
fn a_damaged_kit_and_a_home_in_use_are_refused_and_nothing_changes() {
    let lab = Lab::default();
    let hosts = lab.ring(1, &[]);
    let (kit, cut, empty) = (kit_of(&lab, &hosts[0]), lab.path(), lab.home());
    fs::write(&cut, &fs::read(&kit).unwrap()[..200]).unwrap();
    cmd!(empty, "restore", cut).fails(2, "cut short");
    cmd!(empty, "restore", lab.file(100_000)).fails(2, "not a chordfs kit");
    cmd!(empty, "restore", kit, "--lost").fails(5, "no host left");
    cmd!(empty, "backup", "-o", lab.path()).fails(2, "nothing to back up");
    assert!(!empty.path.exists());
    cmd!(hosts[0], "restore", kit).fails(1, "already running");
    let (member, publisher) = (lab.laptop(&hosts[0]), lab.home());
    publisher.publish(&lab.file(10));
    for home in [&member, &publisher] {
        let before = contents(&home.path);
        cmd!(home, "restore", kit).fails(5, "is in use");
        assert!(contents(&home.path) == before);
    }
    cmd!(member, "backup", "-o", kit).fails(1, "no kit of this home");
    cmd!(member, "backup", "-o", lab.path(), "--from", kit).fails(2, "another member");
    cmd!(hosts[0], "publish", kit).fails(1, "secrets");
}

#[test]
fn a_kit_from_before_anyone_joined_needs_only_an_address() {
    let lab = Lab::default();
    let mut laptop = lab.ring(1, &["--label", "mum"]).remove(0);
    let kit = kit_of(&lab, &laptop);
    // Later kits keep the recovery key if they are made from the first.
    let later = lab.path();
    assert_eq!(cmd!(laptop, "backup", "-o", kit).json()["has_recovery_key"], true);
    assert_eq!(cmd!(laptop, "backup", "-o", later, "--from", kit).json()["has_recovery_key"], true);
    let friend = lab.join(&laptop, &[]);
    laptop.wait_for_ring(2);
    cmd!(laptop, "publish", lab.file(10), "--name", "diary").bytes();
    laptop.kill();

    let mut new = lab.home();
    cmd!(new, "restore", later).fails(4, "--peer");
    cmd!(new, "restore", later, "--lost", "--peer", friend.addr()).bytes();
    new.start(&["--listen", &own_loopback()]);
    new.wait_for_ring(2);
    assert_eq!((new.listed(), ranks_of_mum(&friend)), (vec!["diary@1".into()], vec![true]));
    until("all is well", || cmd!(new, "status").json()["health"]["level"] == "ok");
}

#[test]
fn a_backup_never_replaces_a_file_that_holds_more_than_its_kit() {
    let lab = Lab::default();
    let hosts = lab.ring(2, &[]);
    let [own, other] = [0, 1].map(|at| fs::read_to_string(kit_of(&lab, &hosts[at])).unwrap());
    let note = lab.path();
    for text in [format!("{own}пароль"), format!("{own}{other}")] {
        fs::write(&note, &text).unwrap();
        cmd!(hosts[0], "backup", "-o", note).fails(1, "holds more than that");
        assert_eq!(fs::read_to_string(&note).unwrap(), text);
    }
    cmd!(lab.home(), "restore", note).fails(2, "several kits");
}

#[test]
fn encrypted_content_without_a_name_is_fetched_by_the_id_that_list_shows() {
    let lab = Lab::default();
    let (host, file, new) = (lab.ring(1, &[]).remove(0), lab.file(1000), lab.home());
    let laptop = lab.laptop(&host);
    let id = chordfs_tests::lab::field(&cmd!(laptop, "publish", file, "--encrypt").json(), "id");
    cmd!(new, "restore", kit_of(&lab, &laptop)).bytes();
    new.fetches(&id, &file);
    cmd!(host, "cat", id).fails(1, "only its link holds the key");
}

#[test]
fn a_kit_is_not_shared_with_its_folder() {
    let lab = Lab::default();
    let home = lab.ring(1, &[]).remove(0);
    let (photos, same) = (lab.folder(&[("kitten", "a")]), lab.folder(&[("kitten", "a")]));
    cmd!(home, "backup", "-o", photos.join("My.KIT")).bytes();
    cmd!(home, "publish", photos, "--name", "photos", "--watch").bytes();
    home.fetches("photos", &same);
    cmd!(home, "backup", "-o", photos.join("keys")).fails(1, "watched folder");
}
