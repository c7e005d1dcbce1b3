//! Real networks, in namespaces that have no way out.

use std::fs;

use chordfs_tests::{
    cmd,
    lab::{Home, Lab, until},
    namespaces::{Internet, Nat},
};

/// Nodes `a`, `b`, … with default settings, at 10.77.0.1 and up.
fn ring(lab: &Lab, net: &mut Internet, size: usize) -> Vec<Home> {
    let machine = |(number, name): (u8, &str)| {
        net.machine(lab, name, "east", &format!("10.77.0.{number}/24"))
    };
    let mut nodes: Vec<_> = (1..).zip(["a", "b", "c", "d"]).take(size).map(machine).collect();
    nodes[0].start(&[]);
    let invite = nodes[0].invite();
    nodes[1..].iter_mut().for_each(|node| node.start(&["--join", &invite]));
    nodes[0].wait_for_ring(size);
    nodes
}

#[test]
fn a_partition_splits_the_ring_and_it_merges_with_what_each_side_stored() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let (nodes, files) = (ring(&lab, &mut net, 4), [lab.file(1 << 20), lab.file(1 << 20)]);
    ["c", "d"].iter().for_each(|name| net.move_to(name, "west"));
    let ids = [0, 1].map(|side| {
        nodes[2 * side].wait_for_ring(2);
        cmd!(nodes[2 * side], "publish", files[side]).text()
    });
    ["c", "d"].iter().for_each(|name| net.move_to(name, "east"));
    nodes[0].wait_for_ring(4);
    for side in [0, 1] {
        nodes[3 - 2 * side].wait_for_copies(&ids[side], 3);
        nodes[3 - 2 * side].fetches(&ids[side], &files[side]);
    }
}

#[test]
fn addresses_that_are_down_or_deprecated_are_not_given_out() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let mut home = net.machine(&lab, "a", "east", "fd77::1/64");
    net.sh("a", "ip addr add fd77::2/64 dev eth0 nodad preferred_lft 0");
    net.plug("a", 1, "west", "10.77.1.1/24");
    net.plug("a", 2, "west", "10.77.2.1/24");
    net.sh("a", "ip link set eth1 down");
    net.sh("hub", "ip link set a2 down");
    until("the cable is out", || net.sh("a", "ip link show eth2").contains("NO-CARRIER"));
    home.start(&[]);
    assert_eq!(home.ready["addrs"], serde_json::json!(["[fd77::1]:7440"]));
}

#[test]
fn ipv6_and_dns_names_work() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let (hosts, file) = (lab.path(), lab.file(2 << 20));
    fs::write(&hosts, "fd77::1 files.test\n").unwrap();
    let mut homes = [("a", 1), ("b", 2), ("c", 3)]
        .map(|(name, number)| net.machine(&lab, name, "east", &format!("fd77::{number}/64")));
    for home in &mut homes {
        // `ip netns exec` gives each command mounts of its own.
        home.wrapper
            .extend(["sh", "-c", "mount --bind \"$0\" /etc/hosts && exec \"$@\""].map(Into::into));
        home.wrapper.push(hosts.clone().into());
    }
    homes[0].start(&["--announce", "files.test:7440"]);
    let invite = homes[0].invite();
    homes[1].start(&["--join", &invite]);
    homes[0].wait_for_ring(2);
    assert_eq!([homes[0].addr(), homes[1].addr()], ["files.test:7440", "[fd77::2]:7440"]);
    let link = homes[1].publish(&file);
    homes[1].kill();
    homes[2].fetches(&link, &file);
}

#[test]
fn either_carrier_is_enough_and_loss_only_slows() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let (nodes, file) = (ring(&lab, &mut net, 1), lab.file(2 << 20));
    let link = nodes[0].publish(&file);
    let rules =
        ["meta l4proto udp drop", "meta l4proto tcp drop", "numgen random mod 100 < 3 drop"];
    for (number, rule) in (10..).zip(rules) {
        let reader =
            net.machine(&lab, &format!("r{number}"), "east", &format!("10.77.0.{number}/24"));
        net.firewall(&format!("r{number}"), "filter hook input", rule);
        reader.fetches(&link, &file);
    }
}

#[test]
fn a_host_with_several_interfaces_is_reached_on_each_and_nothing_else_is_contacted() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let (mut both, file) = (net.machine(&lab, "a", "east", "10.77.0.1/24"), lab.file(1 << 20));
    net.plug("a", 1, "west", "10.78.0.1/24");
    net.sh("a", "ip link add docker0 up type bridge && ip addr add 10.79.0.1/24 dev docker0 && ip route add default dev eth0");
    // 224.0.0.251 is mDNS, which stays within the LAN.
    net.firewall("a", "filter hook output", "meta l4proto { tcp, udp } ip daddr != { 127.0.0.1, 224.0.0.251, 10.77.0.1-10.77.0.2, 10.78.0.1-10.78.0.2 } counter drop");
    both.start(&["--http", "127.0.0.1:0"]);
    assert_eq!(both.ready["addrs"], serde_json::json!(["10.77.0.1:7440", "10.78.0.1:7440"]));
    let link = both.publish(&file);
    net.machine(&lab, "w", "west", "10.78.0.2/24").fetches(&link, &file);
    let mut member = net.machine(&lab, "e", "east", "10.77.0.2/24");
    member.start(&["--join", &both.invite()]);
    member.wait_for_copies(&link, 2);
    assert!(net.sh("a", "nft list ruleset").contains("counter packets 0 "));
}

#[test]
fn a_node_that_starts_offline_or_changes_address_finds_its_ring() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let (mut nodes, file) = (ring(&lab, &mut net, 3), lab.file(1 << 20));
    let link = nodes[2].publish(&file);
    nodes[2].kill();
    net.sh("c", "ip addr flush dev eth0");
    nodes[2].start(&[]);
    nodes[2].fetches(&link, &file);
    for addr in ["10.77.0.33", "10.77.0.34"] {
        net.sh("c", &format!("ip addr flush dev eth0 && ip addr add {addr}/24 dev eth0"));
        until("the ring has the new address", || {
            cmd!(nodes[0], "ring").report().to_string().contains(addr)
        });
        nodes[0].wait_for_ring(3);
    }
    net.home_on(&lab, "b").fetches(&link, &file);
}

#[test]
fn a_member_without_a_relay_takes_no_place_and_still_publishes_also_what_it_stored_offline() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let (mut nodes, file) = (["a", "b"].map(|name| net.public(&lab, name)), lab.file(2 << 20));
    nodes[0].start(&["--relay", "off"]);
    let invite = nodes[0].invite();
    nodes[1].start(&["--relay", "off", "--join", &invite]);
    let mut laptop = net.behind(&lab, "in", Nat::Cone);
    let offline = lab.file(1 << 20);
    let offline_id = cmd!(laptop, "publish", offline).text();
    laptop.start(&["--join", &nodes[0].invite()]);
    nodes[0].wait_for_copies(&offline_id, 2);
    nodes[1].fetches(&offline_id, &offline);
    assert!(
        laptop.log().contains("forward TCP and UDP port 7440")
            && laptop.log().contains("--announce")
    );
    assert_eq!(cmd!(laptop, "status").json()["role"], "client");
    let link = laptop.publish(&file);
    laptop.fetches(&link, &file);
    nodes[1].wait_for_ring(2);

    laptop.kill();
    net.sh("inr", "nft 'table ip ports { chain in { type nat hook prerouting priority 0; iifname eth0 tcp dport 7440 dnat to 192.168.1.2; }; }'");
    laptop.start(&["--announce", "198.18.0.3:7440"]);
    nodes[1].wait_for_ring(3);
}

#[test]
fn a_thin_uplink_slows_a_publish_and_costs_no_copy() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let (nodes, file) = (ring(&lab, &mut net, 3), lab.file(600 << 10));
    let laptop = net.machine(&lab, "l", "east", "10.77.0.9/24");
    cmd!(laptop, "join", nodes[0].invite()).bytes();
    net.sh("l", "tc qdisc add dev eth0 root tbf rate 256kbit burst 16k latency 3s");
    assert_eq!(cmd!(laptop, "publish", file).json()["copies"], 3);
    let received = |node: &Home| cmd!(node, "status").json()["received_bytes"].as_u64().unwrap();
    let all: u64 = nodes.iter().map(received).sum();
    assert!(all < 7 * (600 << 10) / 2, "{all} bytes: a transfer was given up and sent again");
}

#[test]
fn an_invite_or_link_from_another_home_network_says_why_it_fails() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let nodes = ring(&lab, &mut net, 1);
    let (friend, why) =
        (net.machine(&lab, "f", "west", "10.77.0.1/24"), "holds only private addresses");
    cmd!(friend, "node", "--join", nodes[0].invite()).fails(4, why);
    cmd!(friend, "join", nodes[0].invite()).fails(4, why);
    cmd!(friend, "get", nodes[0].publish(&lab.file(10))).fails(4, why);
}

#[test]
fn transfers_wait_for_a_network_that_returns_with_a_new_address() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let (mut host, laptop) = (net.public(&lab, "s"), net.public(&lab, "a"));
    host.start(&["--limit-up", "2M", "--limit-down", "2M"]);
    cmd!(laptop, "join", host.invite()).bytes();
    let (down, up, copy) = (lab.file(12 << 20), lab.file(12 << 20), lab.path());
    let (link, logs) = (host.publish(&down), [lab.path(), lab.path(), lab.path()]);
    let start = |mut run: chordfs_tests::lab::Run, log| {
        run.0.stderr(std::fs::File::create(log).unwrap());
        run.spawn()
    };
    let mut get = start(cmd!(laptop, "get", link, "-o", copy), &logs[0]);
    let mut publish = start(cmd!(laptop, "publish", up), &logs[1]);
    let mut hasty = start(cmd!(laptop, "get", link, "-o", lab.path(), "--wait", "1s"), &logs[2]);
    until("all are under way", || {
        host.count("served_bytes") > 3 << 20 && host.count("received_bytes") > 1 << 20
    });
    net.sh("a", "ip addr flush dev eth0");
    for log in &logs {
        until("it says that it waits", || {
            std::fs::read_to_string(log).unwrap().contains("waiting up to")
        });
    }
    assert_eq!(hasty.0.wait().unwrap().code(), Some(4));
    net.sh("a", "ip addr add 198.18.0.99/24 dev eth0");
    assert!(get.succeeds() && publish.succeeds());
    assert!(std::fs::read(&copy).unwrap() == std::fs::read(&down).unwrap());
    host.fetches(&publish.first_line(), &up);
}
