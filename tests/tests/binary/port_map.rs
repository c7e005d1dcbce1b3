//! `--port-map` against miniupnpd, on a router in a namespace.

use std::fs;

use chordfs_tests::{
    cmd,
    lab::{Lab, Running, has, until},
    namespaces::{Internet, Nat},
};
use rustix::process::Signal;

/// miniupnpd forwards nothing for the ranges that are kept for tests. The namespaces have no way
/// out, so any address will do.
const PUBLIC_IP: &str = "198.20.0.1";
const CHAINS: &str = "table inet upnp {
    chain in { type nat hook prerouting priority -100; jump mapped; }
    chain mapped {}
    chain through {}
    chain out {}
}";

fn router_daemon(lab: &Lab, net: &Internet, protocols: &str) -> Running {
    let config = lab.path();
    let settings = format!(
        "ext_ifname=eth0\nlistening_ip=eth1\n{protocols}\nsecure_mode=yes\nuuid=11111111-2222-3333-4444-555555555555\n\
         upnp_table_name=upnp\nupnp_nat_table_name=upnp\nupnp_forward_chain=through\nupnp_nat_chain=mapped\n\
         upnp_nat_postrouting_chain=out\nallow 1024-65535 192.168.1.0/24 1024-65535\n"
    );
    fs::write(&config, settings).expect("a file");
    net.sh("ar", &format!("ip addr flush dev eth0 && ip addr add {PUBLIC_IP}/24 dev eth0 && ip route add default dev eth0"));
    net.sh("ar", &format!("echo '{CHAINS}' | nft -f -"));
    let config = config.display();
    let daemon = net
        .command("ar", &format!("exec miniupnpd -d -f {config} -P {config}.pid 2>{config}.log"))
        .spawn();
    until("the daemon listens", || {
        net.sh("ar", "ss -lun").matches(":1900").count()
            + net.sh("ar", "ss -lun").matches(":5351").count()
            > 0
    });
    daemon
}

fn opens_a_ring_of_homes(protocols: &str) {
    let (lab, Some(mut net), true) = (Lab::default(), Internet::new(), has("miniupnpd")) else {
        return;
    };
    let (mut founder, file) = (net.behind(&lab, "a", Nat::Cone), lab.file(1 << 20));
    let _daemon = router_daemon(&lab, &net, protocols);
    let is_forwarded =
        |net: &Internet| net.sh("ar", "nft list table inet upnp").contains("192.168.1.2");
    founder.start(&[]);
    assert!(!is_forwarded(&net), "it asked without being told to");
    founder.kill();
    founder.start(&["--port-map"]);
    assert_eq!(founder.addr(), format!("{PUBLIC_IP}:7440"), "{}", founder.log());

    let friend = net.behind(&lab, "b", Nat::Symmetric);
    net.sh("br", "ip route add default dev eth0");
    let friend = friend.joined(&founder);
    founder.wait_for_ring(2);
    let published = cmd!(friend, "publish", file).json();
    assert_eq!(published["copies"], 2);
    net.home_on(&lab, "b").fetches(published["link"].as_str().expect("a link"), &file);

    founder.node().signal(Signal::TERM);
    assert!(founder.node().succeeds() && !is_forwarded(&net));
}

#[test]
fn upnp_opens_a_ring_of_homes() {
    opens_a_ring_of_homes("enable_upnp=yes\nenable_natpmp=no");
}

#[test]
fn pcp_opens_a_ring_of_homes() {
    opens_a_ring_of_homes("enable_upnp=no\nenable_natpmp=yes");
}

#[test]
fn a_router_that_does_not_answer_is_reported() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let mut founder = net.behind(&lab, "a", Nat::Cone);
    founder.start(&["--port-map"]);
    assert!(
        founder.log().contains("the router at 192.168.1.1 grants no port"),
        "{}",
        founder.log()
    );
    assert!(cmd!(founder, "doctor").report().to_string().contains("Turn on UPnP"));
}

#[test]
fn a_command_waits_for_a_node_that_is_still_asking_its_router() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let founder = net.behind(&lab, "a", Nat::Cone);
    net.firewall("ar", "filter hook input", "meta l4proto udp drop");
    let _node = cmd!(founder, "node", "--port-map").spawn();
    until("it has the store", || founder.path.join("store/index").exists());
    let mut publish = cmd!(founder, "publish", lab.file(1000)).spawn();
    assert_eq!(cmd!(founder, "status").json()["role"], "member");
    assert!(publish.succeeds());
}

/// Many routers do not lead from inside to their own public address.
#[test]
fn a_founder_with_a_port_forwarded_by_hand_reaches_everyone_after_an_epoch() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let mut founder = net.behind(&lab, "a", Nat::Cone);
    net.firewall("ar", "nat hook prerouting", "iifname eth0 tcp dport 7440 dnat ip to 192.168.1.2");
    founder.start(&["--announce", "198.18.0.1:7440"]);
    let said_alone = cmd!(founder, "doctor").output().stderr;
    let _friend = net.behind(&lab, "b", Nat::Symmetric).joined(&founder);
    founder.wait_for_ring(2);
    let laptop = net.home_on(&lab, "b");
    cmd!(laptop, "join", founder.invite()).bytes();
    let epoch = cmd!(founder, "expel", laptop.member_id()).json();
    assert_eq!(epoch["untold_hosts"], serde_json::json!([]));
    assert!(String::from_utf8_lossy(&said_alone).contains("Nobody else has joined"));
}
