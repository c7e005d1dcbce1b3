//! Members as relays: whom they serve, and what their loss costs.

use std::time::Duration;

use anyhow::Result;
use chordfs_test_runtime::async_test;
use chordfs_tests::{
    cmd,
    lab::{Lab, field, own_loopback, until},
    namespaces::{Internet, Nat},
};
use futures::StreamExt;
use libp2p::{
    Multiaddr, SwarmBuilder,
    swarm::{DialError, SwarmEvent},
    tcp, tls, yamux,
};

#[test]
fn a_relay_that_restarts_or_vanishes_sets_off_no_storm_of_repairs() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let (mut first, file) = (net.public(&lab, "s"), lab.file(16 << 20));
    first.start(&["-v"]);
    let homes = ["a", "b", "c"].map(|name| {
        let mut home = net.behind(&lab, name, Nat::Symmetric);
        home.start(&["-v", "--join", &first.invite()]);
        home
    });
    first.wait_for_ring(4);
    let link = homes[0].publish(&file);
    let repaired = || homes.iter().map(|home| home.count("repaired_bytes")).sum::<u64>();
    let before = repaired();

    first.kill();
    until("the loss is noticed", || cmd!(homes[0], "status").json()["reach"] == "none");
    assert!(cmd!(homes[0], "doctor").report().to_string().contains("lost its relays"));
    homes[0].wait_for_ring(1);
    first.start(&["-v"]);
    homes[0].wait_for_ring(4);
    homes[1].wait_for_copies(&link, 3);
    let sent = repaired() - before + first.count("repaired_bytes");
    assert!(
        sent < 2 << 20,
        "{sent} bytes of repairs\n{}",
        homes.each_ref().map(|home| home.log()).join("\n\n") + &first.log()
    );

    let second = net.public(&lab, "t").joined(&first);
    until("each has two relays", || second.count("relayed_hosts") == 3);
    until("the ring knows", || {
        cmd!(second, "ring").report().to_string().matches("p2p-circuit").count() == 6
    });
    homes[0].wait_for_ring(5);
    let link = homes[0].publish(&file);
    net.move_to("s", "west");
    net.behind(&lab, "x", Nat::Symmetric).fetches(&link, &file);
    homes[1].wait_for_ring(4);
}

#[test]
fn upkeep_passes_a_relay_whose_limit_is_used_up() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let server = net.full_server(&lab, &["--limit-up", "128KiB", "--http", "127.0.0.1:8080"]);
    let homes = ["a", "b"].map(|name| net.behind(&lab, name, Nat::Symmetric).joined(&server));
    server.wait_for_ring(3);
    let mut publish = cmd!(homes[0], "publish", lab.file(64 << 20)).spawn();
    // At this limit, relaying 2 MiB takes longer than a host may stay silent, so the hosts stay
    // neighbours only if upkeep gets through.
    until("the relay has been busy", || {
        assert_eq!(homes.each_ref().map(|home| home.count("neighbours")), [2, 2]);
        std::thread::sleep(Duration::from_millis(400));
        server.count("relayed_bytes") > 2 << 20
    });
    assert!(publish.0.try_wait().unwrap().is_none(), "the limit did not hold");
    let metrics = net.sh("s", "curl -s http://127.0.0.1:8080/metrics");
    assert!(
        metrics.contains("chordfs_relayed_hosts 2\n")
            && metrics.contains("chordfs_relayed_bytes_total ")
    );
}

#[test]
fn a_host_gives_up_its_relay_once_its_port_is_forwarded() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let (mut server, mut home) = (net.public(&lab, "s"), net.behind(&lab, "a", Nat::Cone));
    server.start(&[]);
    home.start(&["--join", &server.invite(), "--announce", "198.18.0.2:7440"]);
    let reach = || cmd!(home, "status").report()["reach"].take();
    assert_eq!(reach(), "relayed");
    net.firewall("ar", "nat hook prerouting", "iifname eth0 tcp dport 7440 dnat ip to 192.168.1.2");
    until("it is reached directly", || reach() == "direct");
    server.wait_for_ring(2);
}

#[test]
fn expelling_the_only_relay_needs_force() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let (mut server, mut admin) = (net.public(&lab, "s"), net.public(&lab, "t"));
    admin.start(&[]);
    server.start(&["--join", &admin.invite()]);
    cmd!(admin, "leave").bytes();
    let _home = net.behind(&lab, "a", Nat::Cone).joined(&server);
    server.wait_for_ring(2);
    cmd!(admin, "expel", server.member_id()).fails(5, "behind NAT");
}

#[test]
fn a_host_that_looks_public_but_is_behind_a_firewall_takes_a_relay() {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let (server, file) = (net.full_server(&lab, &[]), lab.file(1 << 20));
    let mut host = net.public(&lab, "h");
    net.firewall("h", "filter hook input", "iifname eth0 ct state new drop");
    host = host.joined(&server);
    server.wait_for_ring(2);
    let link = host.publish(&file);
    host.kill();
    host.start(&[]);
    until("it is relayed again", || cmd!(host, "status").json()["reach"] == "relayed");
    server.wait_for_ring(2);
    net.behind(&lab, "x", Nat::Symmetric).fetches(&link, &file);
}

#[test]
fn an_address_with_another_peer_id_is_refused() {
    let lab = Lab::default();
    let (host, other) = (lab.ring(1, &[]).remove(0), lab.ring(1, &[]).remove(0));
    let (id, addr) = (cmd!(host, "publish", lab.file(10)).text(), host.addr());
    let (ip, port) = addr.split_once(':').unwrap();
    for transport in [format!("tcp/{port}"), format!("udp/{port}/quic-v1")] {
        let peer = |node| format!("/ip4/{ip}/{transport}/p2p/{}", field(node, "peer_id"));
        cmd!(lab.home(), "cat", id, "--peer", peer(&host.ready)).bytes();
        cmd!(lab.home(), "cat", id, "--peer", peer(&other.ready)).fails(4, "another host");
    }
}

#[test]
fn a_link_is_not_answered_by_whoever_has_taken_its_address() {
    let lab = Lab::default();
    let (mut host, file) = (lab.ring(1, &[]).remove(0), lab.file(10));
    let (link, invite) = (host.publish(&file), host.invite());
    host.kill();
    let mut other = lab.home();
    other.start(&["--listen", &host.addr()]);
    other.publish(&file);
    cmd!(lab.home(), "cat", link).fails(4, "another host");
    cmd!(lab.home(), "join", invite).fails(4, "another host");
}

/// Uses libp2p's own relay client, which is a stranger to the ring.
#[async_test]
async fn another_stack_gets_a_circuit_to_a_member_and_nothing_else() -> Result<()> {
    let lab = Lab::default();
    let relay = lab.ring(1, &[]).remove(0);
    // Nothing listens at the address that this host announces, so the host falls back to a relay.
    let mut host = lab.home();
    host.start(&[
        "--listen",
        &own_loopback(),
        "--announce",
        "127.0.0.1:1",
        "--join",
        &relay.invite(),
    ]);
    let via = format!(
        "/ip4/{}/p2p/{}/p2p-circuit",
        relay.addr().replace(':', "/tcp/"),
        field(&relay.ready, "peer_id")
    );
    let mut swarm = SwarmBuilder::with_new_identity()
        .with_tokio()
        .with_tcp(tcp::Config::new(), tls::Config::new, yamux::Config::default)?
        .with_relay_client(tls::Config::new, yamux::Config::default)?
        .with_behaviour(|_, client| client)?
        .with_swarm_config(|config| config.with_idle_connection_timeout(Duration::from_secs(60)))
        .build();
    let member = field(&host.ready, "peer_id").parse()?;
    for (peer, is_reached) in [(member, true), (libp2p::PeerId::random(), false)] {
        swarm.dial(format!("{via}/p2p/{peer}").parse::<Multiaddr>()?)?;
        let outcome: Result<(), DialError> = loop {
            match swarm.select_next_some().await {
                SwarmEvent::ConnectionEstablished { peer_id, .. } if peer_id == peer => {
                    break Ok(());
                }
                SwarmEvent::OutgoingConnectionError { error, .. } => break Err(error),
                _ => {}
            }
        };
        assert_eq!(outcome.is_ok(), is_reached, "{outcome:?}");
    }
    swarm.listen_on(via.parse()?)?;
    loop {
        match swarm.select_next_some().await {
            SwarmEvent::ListenerClosed { reason, .. } => break assert!(reason.is_err()),
            SwarmEvent::Behaviour(libp2p::relay::client::Event::ReservationReqAccepted {
                ..
            }) => panic!("a stranger has reserved"),
            _ => {}
        }
    }
    assert_eq!(relay.count("relayed_hosts"), 1);
    Ok(())
}
