//! Several homes with one publisher key, as real processes.

use std::{fs, path::Path};

use chordfs_tests::{
    cmd,
    lab::{Home, Lab, field, own_loopback, until},
    trees::files_in,
};

use crate::space::{MIB, stored};

#[test]
fn a_name_keeps_its_settings_whichever_home_publishes_it() {
    let lab = Lab::default();
    let (hosts, builds) = (lab.ring(3, &[]), [(); 4].map(|()| lab.file(2 * MIB)));
    let settings = ["--name", "app", "--keep", "2", "--encrypt", "--parity", "--lease", "30d"];
    let mut first = cmd!(hosts[0], "publish", builds[0]);
    first.0.args(settings);
    let first = first.json();
    for build in &builds[1..] {
        let next = cmd!(lab.second_machine(&hosts[0]), "publish", build, "--name", "app").json();
        assert!(
            next["leased_until"].as_u64()
                < first["leased_until"].as_u64().map(|time| time + 86_400)
        );
        cmd!(lab.home(), "cat", field(&next, "id"), "--peer", hosts[0].addr())
            .fails(1, "encrypted");
    }
    let (other, link) = (lab.second_machine(&hosts[0]), field(&first, "link"));
    assert_eq!([hosts[0].listed(), other.listed()], [["app@3", "app@4"]; 2]);
    stored(&hosts);
    assert_eq!(cmd!(other, "check", "app").report()["parity"]["missing"], 0);
    cmd!(other, "cat", "app@2").fails(3, "the ring has no");
    lab.home().fetches(&format!("{link}@3"), &builds[2]);

    assert_eq!(cmd!(other, "unpublish", "app", "--now").json()["unpublished"], 2);
    assert_eq!((stored(&hosts), hosts[0].count("blocks"), hosts[0].listed()), (0, 0, vec![]));
}

#[test]
fn a_node_renews_what_another_home_has_published_and_its_checksum() {
    let lab = Lab::default();
    let (hosts, folder) = (lab.ring(1, &[]), lab.folder(&[("build", "abc")]));
    hosts[0].publish(&lab.file(10));
    let job = lab.second_machine(&hosts[0]);
    let link = field(
        &cmd!(job, "publish", folder.join("build"), "--name", "app", "--lease", "25s").json(),
        "link",
    );
    fs::remove_dir_all(&job.path).unwrap();
    // Once a lease that was taken later has run out, so has the job's.
    let clock = field(
        &cmd!(lab.laptop(&hosts[0]), "publish", lab.file(20), "--lease", "26s").json(),
        "link",
    );
    until("the short leases are over", || {
        stored(&hosts);
        !cmd!(hosts[0], "cat", clock).output().status.success()
    });
    assert_eq!(cmd!(lab.home(), "cat", link).text(), "abc");
    let sum = "sha256:ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    assert_eq!(cmd!(hosts[0], "cat", sum).text(), "abc");
}

#[test]
fn an_old_copy_of_a_home_ends_nothing_that_was_published_since() {
    let lab = Lab::default();
    let hosts = lab.ring(1, &[]);
    let (laptop, file, newer) = (lab.laptop(&hosts[0]), lab.file(MIB), lab.file(MIB));
    cmd!(laptop, "publish", file, "--name", "thesis").bytes();
    let backup = lab.copy(&laptop);
    cmd!(laptop, "publish", newer, "--name", "thesis").bytes();
    let link = field(&cmd!(laptop, "publish", file, "--name", "thesis").json(), "link");
    let plain = laptop.publish(&newer);
    cmd!(backup, "unpublish", "thesis@1", "--now").bytes();
    cmd!(backup, "unpublish", "thesis@2", "--now").bytes();
    assert_eq!(stored(&hosts), 2);
    lab.home().fetches(&link, &file);
    lab.home().fetches(&plain, &newer);
    assert_eq!(backup.listed(), laptop.listed());
}

#[test]
fn the_numbers_of_a_name_go_on_after_all_its_content_is_gone() {
    let lab = Lab::default();
    let (hosts, reader, file) = (lab.ring(1, &[]), lab.home(), lab.file(100));
    let publish = |home: &Home, file: &Path| cmd!(home, "publish", file, "--name", "app").json();
    publish(&hosts[0], &lab.file(10));
    let link = field(&publish(&hosts[0], &lab.file(20)), "link");
    cmd!(reader, "cat", link).bytes();
    cmd!(hosts[0], "unpublish", "app", "--now").bytes();
    stored(&hosts);
    cmd!(reader, "cat", link).fails(3, "the ring has no");
    assert_eq!(publish(&lab.second_machine(&hosts[0]), &file)["version"], 3);
    reader.fetches(&link, &file);
}

#[test]
fn versions_from_both_sides_of_a_split_are_kept_until_their_publisher_chooses() {
    let lab = Lab::default();
    let (mut hosts, files) = (lab.ring(2, &[]), [(); 3].map(|()| lab.file(MIB)));
    let publish = |home: &Home, file: &Path| {
        cmd!(home, "publish", file, "--name", "app", "--encrypt", "--keep", "1").json()
    };
    let link = field(&publish(&hosts[0], &files[2]), "link");
    fs::copy(hosts[0].path.join("publisher.key"), hosts[1].path.join("publisher.key")).unwrap();
    hosts.iter_mut().for_each(Home::kill);
    let ids = [0, 1].map(|at| {
        hosts[at].start(&[]);
        let published = publish(&hosts[at], &files[at]);
        assert_eq!(published["version"], 2);
        hosts[at].kill();
        field(&published, "id")
    });
    hosts.iter_mut().for_each(|host| host.start(&[]));
    hosts[0].wait_for_ring(2);
    for host in &hosts {
        until("its owner is told", || {
            let hints = cmd!(host, "status").json()["health"]["hints"].to_string();
            ids.iter().all(|id| hints.contains(id)) && host.log().contains("`app@2`")
        });
    }
    stored(&hosts);
    for item in cmd!(hosts[0], "list").json()["items"].as_array().unwrap() {
        let at = ids.iter().position(|id| item["id"] == *id).unwrap();
        assert_eq!(item["is_in_conflict"], true);
        lab.home().fetches(&field(item, "link"), &files[at]);
    }
    cmd!(hosts[0], "unpublish", "app@2").fails(2, &ids[1]);
    let shown = usize::from(cmd!(lab.home(), "cat", link).bytes() == fs::read(&files[1]).unwrap());
    cmd!(hosts[0], "unpublish", ids[shown], "--now").bytes();
    stored(&hosts);
    lab.home().fetches(&link, &files[1 - shown]);
    assert!(!cmd!(hosts[1], "list").said().contains("could not see each other"));
}

#[test]
fn hosts_cannot_read_the_catalogue_and_a_damaged_copy_is_fetched_again() {
    let lab = Lab::default();
    let (hosts, folder) = (lab.ring(1, &[]), lab.folder(&[("payslips", "text")]));
    let laptop = lab.laptop(&hosts[0]);
    cmd!(laptop, "publish", folder.join("payslips"), "--name", "tax-returns", "--encrypt").bytes();
    assert_eq!(laptop.listed(), ["tax-returns@1"]);
    let segments = files_in(&hosts[0].path.join("store/segments"));
    let bytes: Vec<_> = segments.iter().flat_map(|path| fs::read(path).unwrap()).collect();
    let text = String::from_utf8_lossy(&bytes);
    assert!(bytes.len() > 1000 && !text.contains("payslips") && !text.contains("tax-returns"));

    let is_shard = |path: &_| Path::extension(path).is_some_and(|kind| kind == "shard");
    for shard in files_in(&laptop.path).iter().filter(|path| is_shard(path)) {
        fs::write(shard, "cut").unwrap();
    }
    assert_eq!(laptop.listed(), ["tax-returns@1"]);
}

#[test]
fn a_home_that_gets_another_publisher_key_keeps_its_publications_and_their_secrets() {
    let lab = Lab::default();
    let (hosts, diary) = (lab.ring(1, &[]), lab.file(1000));
    cmd!(hosts[0], "publish", lab.file(10), "--name", "shared").bytes();
    let laptop = lab.laptop(&hosts[0]);
    cmd!(laptop, "publish", diary, "--name", "diary", "--encrypt").bytes();
    fs::copy(hosts[0].path.join("publisher.key"), laptop.path.join("publisher.key")).unwrap();
    cmd!(laptop, "publish", lab.file(20), "--name", "shared").bytes();
    assert_eq!(laptop.listed(), ["diary@1", "shared@1", "shared@2"]);
    let link_in = |home: &Home| field(&cmd!(home, "list").json()["items"][0], "link");
    lab.home().fetches(&link_in(&laptop), &diary);
    cmd!(lab.home(), "cat", link_in(&hosts[0])).fails(1, "encrypted");
}

#[test]
fn a_moved_home_takes_its_leases_at_once() {
    let lab = Lab::default();
    let (mut hosts, file) = (lab.ring(2, &[]), lab.file(MIB));
    let link = hosts[0].publish(&file);
    cmd!(hosts[1], "mirror", link).bytes();
    cmd!(hosts[0], "unpublish", link, "--now").bytes();
    hosts[1].kill();
    let mut moved = lab.copy(&hosts[1]);
    fs::remove_file(moved.path.join("node.key")).unwrap();
    // The old machine gives its mirror up, so only the leases of the new machine can keep it.
    cmd!(hosts[1], "mirror", "--stop", link).bytes();
    moved.start(&["--listen", &own_loopback()]);
    until("it is leased", || {
        cmd!(hosts[0], "check", link).report()["lease_seconds"].as_u64() > Some(86_400)
    });
}
