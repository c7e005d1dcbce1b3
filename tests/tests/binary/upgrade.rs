//! Beside the binaries of releases 0.1 and 0.2, which `CHORDFS_FORMAT_1` and `CHORDFS_FORMAT_2` name.

use chordfs_tests::{
    cmd,
    lab::{Home, Lab, binary, field, own_loopback, skip},
    namespaces::{Internet, Nat},
};

use crate::{
    space::{MIB, stored},
    traffic::text,
};

const RELEASE_0_1: &str = "CHORDFS_FORMAT_1";
const RELEASE_0_2: &str = "CHORDFS_FORMAT_2";

/// An empty home that runs `release`. Without that binary, the test is reported as skipped.
fn old_home(lab: &Lab, release: &str) -> Option<Home> {
    let Some(program) = std::env::var_os(release) else {
        skip(&format!("{release} is not set"));
        return None;
    };
    let mut home = lab.home();
    home.program = program.into();
    Some(home)
}

fn old_host(lab: &Lab, release: &str, member: Option<&Home>) -> Option<Home> {
    let (mut home, invite) = (old_home(lab, release)?, member.map(Home::invite));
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
fn hosts_of_release_0_1_upgrade_one_by_one() {
    both_releases_read_everything_throughout_an_upgrade(RELEASE_0_1);
}

#[test]
fn hosts_of_release_0_2_upgrade_one_by_one() {
    both_releases_read_everything_throughout_an_upgrade(RELEASE_0_2);
}

#[test]
fn what_an_old_node_would_ignore_is_refused_until_it_is_restarted() {
    let lab = Lab::default();
    let Some(mut home) = old_host(&lab, RELEASE_0_2, None) else { return };
    let (folder, copy) = (lab.folder(&[("a", "1"), ("b", "2")]), lab.path());
    let id = home.publish(&folder);
    home.program = binary();
    for refused in [
        cmd!(home, "mirror", id, "--to", copy, "--include", "a"),
        cmd!(home, "mirror", id, "--on-update", "true"),
        cmd!(home, "mirror", "--all"),
        cmd!(home, "publish", folder, "--name", "n", "--watch"),
        cmd!(home, "url", id),
        cmd!(home, "pause"),
    ] {
        refused.fails(1, "restart the node");
    }
    assert!(!copy.exists());
    upgrade(&mut home);
    cmd!(home, "mirror", id, "--to", copy, "--include", "a").bytes();
    assert!(copy.join("a").exists() && !copy.join("b").exists());
}

#[test]
fn an_old_peer_is_sent_nothing_compressed_or_in_shared_memory() {
    for release in [RELEASE_0_1, RELEASE_0_2] {
        let lab = Lab::default();
        let (Some(old), Some(reader)) = (old_host(&lab, release, None), old_home(&lab, release))
        else {
            return;
        };
        let (laptop, new, file) = (lab.laptop(&old), &lab.ring(1, &[])[0], text(&lab, 9 * MIB));
        lab.home().fetches(&laptop.publish(&file), &file);
        reader.fetches(&new.publish(&file), &file);
        // The command has been upgraded, and its home's node still runs the old release.
        let (mut upgraded, file) = (lab.home(), text(&lab, 9 * MIB));
        upgraded.path.clone_from(&old.path);
        reader.fetches(&upgraded.publish(&file), &file);
    }
}

fn both_releases_read_everything_throughout_an_upgrade(release: &str) {
    let lab = Lab::default();
    let (Some(first), Some(reader)) = (old_host(&lab, release, None), old_home(&lab, release))
    else {
        return;
    };
    let mut hosts: Vec<_> =
        [(); 2].iter().flat_map(|()| old_host(&lab, release, Some(&first))).collect();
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
    let Some(mut old) = old_host(&lab, RELEASE_0_1, Some(&hosts[0])) else { return };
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
    let Some(mut host) = old_host(&lab, RELEASE_0_1, None) else { return };
    let (old, file) = (host.program.clone(), lab.file(1 << 20));
    upgrade(&mut host);
    let link = host.publish(&file);
    host.kill();
    host.program = old;
    cmd!(host, "gc").fails(1, "written by a newer chordfs");
    host.program = binary();
    host.fetches(&link, &file);
}

#[test]
fn leases_and_releases_pass_between_release_0_2_and_today_over_either_carrier() {
    for carrier in ["tcp/0", "udp/0/quic-v1"] {
        let lab = Lab::default();
        let Some(old) = old_home(&lab, RELEASE_0_2) else { return };
        let listen = || format!("/ip4/{}", own_loopback().replace(":0", &format!("/{carrier}")));
        let mut hosts = [old, lab.home()];
        hosts[0].start(&["--listen", &listen(), "--replicas", "2"]);
        let invite = hosts[0].invite();
        hosts[1].start(&["--listen", &listen(), "--join", &invite]);
        hosts.iter().for_each(|host| _ = host.wait_for_ring(2));
        let stored_mib = || {
            hosts.each_ref().map(|host| {
                cmd!(host, "gc").bytes();
                host.count("stored_bytes") >> 20
            })
        };
        for (publisher, reader) in [(&hosts[0], &hosts[1]), (&hosts[1], &hosts[0])] {
            let file = lab.file(2 << 20);
            let link = publisher.publish(&file);
            reader.fetches(&link, &file);
            assert_eq!(stored_mib(), [2, 2], "{carrier}");
            cmd!(publisher, "unpublish", link, "--now").bytes();
            assert_eq!(stored_mib(), [0, 0], "{carrier}");
        }
    }
}

#[test]
fn release_0_2_and_today_relay_for_each_other() {
    for is_relay_old in [true, false] {
        let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
        let Some(old) = old_home(&lab, RELEASE_0_2).map(|home| home.program) else { return };
        let mut relay = net.public(&lab, "s");
        let mut homes = ["a", "b"].map(|name| net.behind(&lab, name, Nat::Symmetric));
        homes[0].program = old.clone();
        if is_relay_old {
            relay.program = old;
        }
        relay.start(&[]);
        homes.iter_mut().for_each(|home| home.start(&["--join", &relay.invite()]));
        for home in &homes {
            home.wait_for_ring(3);
            assert_eq!(cmd!(home, "publish", lab.file(1 << 20)).json()["copies"], 3);
        }
    }
}

#[test]
fn a_home_of_release_0_2_moves_its_publications_to_hosts_that_still_run_it() {
    let lab = Lab::default();
    let (Some(host), Some(mut laptop)) =
        (old_host(&lab, RELEASE_0_2, None), old_home(&lab, RELEASE_0_2))
    else {
        return;
    };
    let (hosts, builds) = ([host], [(); 4].map(|()| lab.file(MIB)));
    cmd!(laptop, "join", hosts[0].invite()).bytes();
    for build in &builds[..2] {
        cmd!(laptop, "publish", build, "--name", "nightly", "--keep", "2", "--encrypt").bytes();
    }
    laptop.program = binary();
    let link = field(&cmd!(laptop, "publish", builds[2], "--name", "nightly").json(), "link");
    assert_eq!(stored(&hosts), 2);
    // Another home can end these leases only because the first has handed them over.
    let other = lab.second_machine(&laptop);
    assert_eq!(other.listed(), ["nightly@2", "nightly@3"]);
    cmd!(other, "publish", builds[3], "--name", "nightly").bytes();
    assert_eq!(stored(&hosts), 2);
    hosts[0].fetches(&format!("{link}@3"), &builds[2]);
    hosts[0].fetches(&link, &builds[3]);
}

#[test]
fn putting_a_machine_out_waits_for_the_hosts_of_release_0_2() {
    let lab = Lab::default();
    let (mut hosts, kit) = (lab.ring(2, &[]), lab.path());
    let Some(mut old) = old_host(&lab, RELEASE_0_2, Some(&hosts[0])) else { return };
    hosts[0].wait_for_ring(3);
    cmd!(hosts[0], "backup", "-o", kit).bytes();
    hosts[0].kill();
    hosts[1].wait_for_ring(2);
    let new = lab.home();
    cmd!(new, "restore", kit, "--lost").fails(5, &field(&old.ready, "peer_id"));
    upgrade(&mut old);
    old.wait_for_ring(2);
    cmd!(new, "restore", kit, "--lost").bytes();
    cmd!(hosts[0], "publish", lab.file(10), "--peer", old.addr()).fails(5, "reported lost");

    // A host of that release still joins afterwards, and obeys the founder's new key.
    let Some(late) = old_host(&lab, RELEASE_0_2, Some(&new)) else { return };
    late.wait_for_ring(3);
    let guest = lab.laptop(&late);
    cmd!(new, "expel", guest.member_id()).bytes();
    assert!(!cmd!(late, "members").text().contains(&guest.member_id()));
}

#[test]
fn old_releases_fetch_from_a_sender_and_old_hosts_serve_a_reader_that_would_share() {
    let lab = Lab::default();
    let file = lab.file(5 * MIB);
    let mut send = cmd!(lab.home(), "send", file, "--listen", own_loopback()).spawn();
    let link = send.first_line();
    for release in [RELEASE_0_1, RELEASE_0_2] {
        let Some((reader, host)) = old_home(&lab, release).zip(old_host(&lab, release, None))
        else {
            return;
        };
        reader.fetches(link.trim(), &file);
        lab.home().fetches(&host.publish(&file), &file);
    }
}

#[test]
fn keep_ends_the_old_leases_in_a_ring_that_was_upgraded_all_at_once() {
    let lab = Lab::default();
    let Some(first) = old_host(&lab, RELEASE_0_2, None) else { return };
    let Some(second) = old_host(&lab, RELEASE_0_2, Some(&first)) else { return };
    let mut hosts = [first, second];
    let publish = |host: &Home| {
        cmd!(host, "publish", lab.file(MIB), "--name", "nightly", "--keep", "1").bytes()
    };
    hosts[0].wait_for_ring(2);
    publish(&hosts[0]);
    hosts[1].kill();
    upgrade(&mut hosts[0]);
    hosts[1].program = binary();
    hosts[1].start(&[]);
    hosts[0].wait_for_ring(2);
    publish(&hosts[0]);
    assert_eq!(stored(&hosts), 1);
}
