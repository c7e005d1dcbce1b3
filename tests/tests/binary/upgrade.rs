//! Beside the first release's own binary, which `CHORDFS_FORMAT_1` names.

use chordfs_tests::{
    cmd,
    lab::{Home, Lab, binary, field, own_loopback, skip},
};

/// `None`, and the test is reported as skipped, without that binary.
fn old_home(lab: &Lab) -> Option<Home> {
    let Some(program) = std::env::var_os("CHORDFS_FORMAT_1") else {
        skip("CHORDFS_FORMAT_1 is not set");
        return None;
    };
    let mut home = lab.home();
    home.program = program.into();
    Some(home)
}

fn old_host(lab: &Lab, member: Option<&Home>) -> Option<Home> {
    let (mut home, invite) = (old_home(lab)?, member.map(Home::invite));
    let join = invite.iter().flat_map(|invite| ["--join", invite]);
    home.start(&join.chain(["--listen", &own_loopback()]).collect::<Vec<_>>());
    Some(home)
}

fn upgrade(host: &mut Home) {
    host.kill();
    host.program = binary();
    host.start(&[]);
}

#[test]
fn hosts_upgrade_one_by_one_and_both_releases_read_everything_throughout() {
    let lab = Lab::default();
    let (Some(first), Some(reader)) = (old_host(&lab, None), old_home(&lab)) else { return };
    let mut hosts: Vec<_> = [(); 2].iter().flat_map(|()| old_host(&lab, Some(&first))).collect();
    hosts.insert(0, first);
    hosts[0].wait_for_ring(3);
    let folder = lab.folder(&[("a", "one")]);
    let named = cmd!(hosts[0], "publish", folder, "--name", "site", "--keywords", "maps").json();
    let mut kept = vec![(field(&named, "link"), folder)];
    for at in 0..3 {
        upgrade(&mut hosts[at]);
        hosts.iter().for_each(|host| _ = host.wait_for_ring(3));
        let files = [(); 2].map(|()| lab.file(1 << 20));
        let new = cmd!(hosts[at], "publish", files[0], "--parity", "--name", "new").json();
        assert_eq!(new["copies"], 3);
        kept.extend(
            [format!("{}@1", field(&new, "link")), hosts[2].publish(&files[1])]
                .into_iter()
                .zip(files),
        );
        hosts.iter().for_each(|host| drop(cmd!(host, "gc").bytes()));
        for (link, original) in &kept {
            reader.fetches(link, original);
            lab.home().fetches(link, original);
        }
    }
    assert_eq!(cmd!(hosts[1], "search", "maps").json()["results"][0]["id"], named["id"]);
}

#[test]
fn a_host_of_the_first_release_keeps_its_leases_and_holds_up_an_expulsion() {
    let lab = Lab::default();
    let hosts = lab.ring(2, &[]);
    let Some(mut old) = old_host(&lab, Some(&hosts[0])) else { return };
    hosts[0].wait_for_ring(3);
    let (out, file) = (lab.laptop(&hosts[0]), lab.file(1 << 20));
    let link = old.publish(&file);
    cmd!(out, "unpublish", out.publish(&file), "--now").bytes();
    hosts.iter().for_each(|host| drop(cmd!(host, "gc").bytes()));
    assert_eq!(cmd!(old, "check", link).json()["min_copies"], 3);

    assert!(cmd!(hosts[1], "ring").text().contains("0.1.0"));
    cmd!(hosts[0], "expel", out.member_id()).fails(5, &field(&old.ready, "peer_id"));
    upgrade(&mut old);
    hosts[0].wait_for_ring(3);
    cmd!(hosts[0], "expel", out.member_id()).bytes();
    assert_eq!(cmd!(old, "publish", lab.file(1000)).json()["copies"], 3);
}

#[test]
fn the_first_release_leaves_an_upgraded_home_alone() {
    let lab = Lab::default();
    let Some(mut host) = old_host(&lab, None) else { return };
    let (old, file) = (host.program.clone(), lab.file(1 << 20));
    upgrade(&mut host);
    let link = host.publish(&file);
    host.kill();
    host.program = old;
    cmd!(host, "gc").fails(1, "written by a newer chordfs");
    host.program = binary();
    host.fetches(&link, &file);
}
