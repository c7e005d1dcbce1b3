//! Hosts behind home routers, in namespaces that have no way out.

use std::time::Duration;

use chordfs_tests::{
    cmd,
    lab::{Lab, until},
    namespaces::{Internet, Nat},
};

/// A relay's uplink on which a transfer is still young when a hole has been punched.
const THIN: [&str; 2] = ["--limit-up", "512KiB"];

/// Strangers behind each kind of router fetch from a host behind `nat`. Those in `punched` must do
/// so past the relay, and the others through it.
fn is_read_from_everywhere(nat: Nat, punched: &[Option<Nat>], relayed: &[Nat]) {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let server = net.full_server(&lab, &THIN);
    let holder = net.behind(&lab, "h", nat).joined(&server);
    server.wait_for_ring(2);
    assert_eq!(cmd!(holder, "status").json()["reach"], "relayed");
    let large = lab.file(16 << 20);
    let link = holder.publish(&large);
    for (number, kind) in punched.iter().enumerate() {
        let (name, before) = (format!("p{number}"), server.count("relayed_bytes"));
        let reader = match kind {
            Some(nat) => net.behind(&lab, &name, *nat),
            None => net.public(&lab, &name),
        };
        reader.fetches(&link, &large);
        let carried = server.count("relayed_bytes") - before;
        assert!(carried < 8 << 20, "{kind:?} took {carried} bytes through the relay");
    }
    for (number, kind) in relayed.iter().enumerate() {
        let reader = net.behind(&lab, &format!("r{number}"), *kind);
        // The server gains room as repair hands its blocks on, and may then hold a small file itself.
        until("a file comes mostly from the holder", || {
            let small = lab.file(400 << 10);
            let link = holder.publish(&small);
            let [served, carried] =
                ["served_bytes", "relayed_bytes"].map(|name| server.count(name));
            reader.fetches(&link, &small);
            let is_from_holder = server.count("served_bytes") < served + (200 << 10);
            assert!(
                !is_from_holder || server.count("relayed_bytes") > carried + (128 << 10),
                "{kind:?}"
            );
            is_from_holder
        });
    }
}

#[test]
fn a_host_behind_a_cone_is_reached_directly_unless_the_reader_is_behind_a_symmetric_nat() {
    let punched = [Nat::Cone, Nat::Double, Nat::UdpPunchOnly, Nat::TcpOnly].map(Some);
    is_read_from_everywhere(Nat::Cone, &[&punched[..], &[None]].concat(), &[Nat::Symmetric]);
}

#[test]
fn a_host_behind_a_symmetric_nat_dials_a_public_reader_and_is_relayed_to_the_others() {
    is_read_from_everywhere(Nat::Symmetric, &[None], &[Nat::Cone, Nat::Symmetric]);
}

#[test]
fn hosts_behind_every_kind_of_router_form_one_ring_and_repair_it() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let (mut server, file) = (net.public(&lab, "s"), lab.file(4 << 20));
    server.start(&["--repair-after", "1s"]);
    let kinds = [Nat::Cone, Nat::Symmetric, Nat::Symmetric, Nat::Double, Nat::TcpOnly];
    let join = |(number, nat): (usize, Nat)| {
        let mut home = net.behind(&lab, &format!("h{number}"), nat);
        home.start(&["--join", &server.invite(), "--repair-after", "1s"]);
        home
    };
    let mut homes: Vec<_> = kinds.into_iter().enumerate().map(join).collect();
    homes[1].wait_for_ring(6);
    let ring = cmd!(server, "ring").json();
    let members = ring["members"].as_array().unwrap().iter();
    assert_eq!(members.filter(|member| member["reach"] == "relayed").count(), 5);
    assert_eq!(server.count("relayed_hosts"), 5);

    let published = cmd!(homes[0], "publish", file).json();
    let link = published["link"].as_str().unwrap();
    assert!(published["copies"] == 3 && link.len() <= 350, "{published}");
    homes[0].kill();
    homes[2].wait_for_ring(5);
    homes[2].wait_for_copies(link, 3);
    net.behind(&lab, "x", Nat::Symmetric).fetches(link, &file);
}

#[test]
fn two_hosts_behind_one_router_talk_over_their_lan() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let (server, file) = (net.full_server(&lab, &THIN), lab.file(16 << 20));
    let first = net.behind(&lab, "a", Nat::Symmetric).joined(&server);
    let second = net.beside(&lab, "b", "a", 3).joined(&server);
    server.wait_for_ring(3);
    // The server's own blocks move to the newcomers, which is all that may cross the router.
    let before = net.sent_bytes("ar");
    second.fetches(&first.publish(&file), &file);
    let crossed = net.sent_bytes("ar") - before;
    assert!(crossed < 6 << 20, "{crossed} bytes left the home");
}

#[test]
fn a_host_stays_reachable_while_mappings_expire_and_its_router_changes_address() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let (server, file) = (net.full_server(&lab, &[]), lab.file(2 << 20));
    let homes = ["a", "b"].map(|name| {
        let home = net.behind(&lab, name, Nat::Cone);
        let forgetful = "cd /proc/sys/net/netfilter && echo 0 > nf_conntrack_tcp_loose && \
            echo 30 | tee nf_conntrack_tcp_timeout_established nf_conntrack_udp_timeout*";
        net.sh(&format!("{name}r"), forgetful);
        home.joined(&server)
    });
    server.wait_for_ring(3);
    let link = homes[0].publish(&file);
    std::thread::sleep(Duration::from_secs(35));
    assert_eq!(cmd!(homes[1], "ring").json()["members"].as_array().unwrap().len(), 3);
    let reader = net.behind(&lab, "x", Nat::Cone);
    reader.fetches(&link, &file);

    net.sh("ar", "ip addr flush dev eth0 && ip addr add 198.18.0.99/24 dev eth0");
    until("the host is reached again", || cmd!(reader, "check", link).report()["missing"] == 0);
    homes[1].wait_for_ring(3);
    reader.fetches(&link, &file);
    let logs = homes.map(|home| home.log()).concat();
    assert!(logs.lines().all(|line| line.contains("health is")), "{logs}");
}

#[test]
fn a_ring_with_no_public_member_says_what_to_do() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let mut founder = net.behind(&lab, "a", Nat::Cone);
    founder.start(&["--replicas", "1"]);
    for run in [cmd!(founder, "invite"), cmd!(founder, "publish", lab.file(10))] {
        let said = String::from_utf8(run.output().stderr).unwrap();
        assert!(said.contains("only private addresses") && said.contains("--port-map"), "{said}");
    }
    let problems = &cmd!(founder, "doctor").report()["problems"];
    assert_eq!((&problems[0]["kind"], problems.get(1)), (&"reach".into(), None), "{problems}");
    assert_eq!(cmd!(founder, "doctor").output().status.code(), Some(1));
}
