//! A node's addresses change while it is at work.

use std::fs;

use chordfs_tests::{
    cmd,
    lab::{Home, Lab, has, until},
    namespaces::{Internet, Nat},
};

const FILE_LEN: u64 = 12 << 20;
const UNDER_WAY: u64 = 2 << 20;

#[derive(Clone, Copy)]
enum Change {
    /// The machine gets another IP address, and loses its connections.
    NewAddress,
    /// The machine is behind NAT, and takes a second relay.
    NewRelay,
}

impl Change {
    /// An empty home on the machine `m`, to which this change can happen.
    fn machine(self, lab: &Lab, net: &mut Internet) -> Home {
        match self {
            Self::NewAddress => net.public(lab, "m"),
            Self::NewRelay => net.behind(lab, "m", Nat::Symmetric),
        }
    }

    /// Makes the change. Returns the node that has joined the ring of `server` for it, if one has.
    fn make(self, lab: &Lab, net: &mut Internet, server: &Home) -> Option<Home> {
        match self {
            Self::NewAddress => {
                net.sh("m", "ip addr flush dev eth0 && ip addr add 198.18.0.99/24 dev eth0");
                None
            }
            Self::NewRelay => {
                let mut relay = net.public(lab, "t");
                relay.start(&["--join", &server.invite()]);
                until("it has a second relay", || relay.count("relayed_hosts") == 1);
                Some(relay)
            }
        }
    }

    /// A rate at which the transfer is still running when the change has been made.
    fn rate(self) -> &'static str {
        match self {
            Self::NewAddress => "1MiB",
            Self::NewRelay => "400KiB",
        }
    }
}

fn a_response_outlives(change: Change) {
    let (lab, Some(mut net), true) = (Lab::default(), Internet::new(), has("curl")) else { return };
    let (mut server, file, copy) = (net.public(&lab, "s"), lab.file(FILE_LEN), lab.path());
    server.start(&["--replicas", "1", "--limit-up", change.rate()]);
    let id = cmd!(server, "publish", file).text();
    // Its store is too small for the file, so the response depends on the network.
    let mut mover = change.machine(&lab, &mut net);
    mover.start(&["--join", &server.invite(), "--quota", "8MiB", "--http", "127.0.0.1:8080"]);
    server.wait_for_ring(2);

    let get = format!("exec curl -sSf -o {} http://127.0.0.1:8080/get/{id}", copy.display());
    let mut curl = net.command("m", &get).spawn();
    let received = || fs::metadata(&copy).map_or(0, |copy| copy.len());
    until("the response is under way", || received() > UNDER_WAY);
    let _relay = change.make(&lab, &mut net, &server);
    assert!(received() < FILE_LEN, "the response ended before the change");
    assert!(curl.succeeds(), "{}", mover.log());
    assert!(fs::read(copy).expect("a file") == fs::read(file).expect("a file"));
}

fn a_leave_outlives(change: Change) {
    let (lab, Some(mut net)) = (Lab::default(), Internet::new()) else { return };
    let (mut server, file) = (net.public(&lab, "s"), lab.file(2 * FILE_LEN));
    server.start(&["--replicas", "1"]);
    let mut mover = change.machine(&lab, &mut net);
    mover.start(&["--join", &server.invite(), "--limit-up", change.rate()]);
    server.wait_for_ring(2);
    let id = cmd!(server, "publish", file).text();

    let before = server.count("stored_bytes");
    let mut leave = cmd!(mover, "leave").spawn();
    until("the handover is under way", || server.count("stored_bytes") > before + (1 << 20));
    let _relay = change.make(&lab, &mut net, &server);
    assert!(
        leave.0.try_wait().expect("a process").is_none(),
        "the handover ended before the change"
    );
    assert!(leave.succeeds() && mover.node().succeeds(), "{}", mover.log());
    server.fetches(&id, &file);
}

#[test]
fn a_response_outlives_a_new_address() {
    a_response_outlives(Change::NewAddress);
}

#[test]
fn a_response_outlives_a_new_relay() {
    a_response_outlives(Change::NewRelay);
}

#[test]
fn a_leave_outlives_a_new_address() {
    a_leave_outlives(Change::NewAddress);
}

#[test]
fn a_leave_outlives_a_new_relay() {
    a_leave_outlives(Change::NewRelay);
}
