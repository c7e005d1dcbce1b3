//! A small network of Linux network namespaces, with no way out to any real one.

use std::{
    ffi::OsString,
    process::{Command, Stdio},
};

use crate::{
    cmd,
    lab::{Home, Lab, Run, Running, has, skip, until},
};

/// A home router lets answers in, and drops whatever else comes from outside.
const ROUTER: &str = "table ip router {
    chain out { type nat hook postrouting priority 100; oifname eth0 masquerade FLAGS; }
    chain own { type filter hook input priority 0; iifname eth0 ct state new drop; }
    chain through { type filter hook forward priority 0; iifname eth0 ct state new ct status ! dnat drop; }
}";

/// What stands between a home and the internet.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Nat {
    /// It keeps a socket's public port for every destination, so a hole can be punched.
    Cone,
    /// It picks a new port for each destination.
    Symmetric,
    /// A cone behind a carrier's cone.
    Double,
    /// A cone that drops all UDP.
    TcpOnly,
    /// A cone that lets TCP out only to the first public machine.
    UdpPunchOnly,
}

/// Machines on the switches `east` and `west`, which start out unconnected.
pub struct Internet {
    prefix: String,
    made: Vec<String>,
    public_addrs: u8,
}

impl Internet {
    /// `None`, and the test is reported as skipped, without the tools or the privilege.
    pub fn new() -> Option<Self> {
        (has("ip") && has("nft")).then_some(())?;
        let prefix = format!("chordfs-{:08x}", fastrand::u32(..));
        let mut internet = Self { prefix, made: Vec::new(), public_addrs: 0 };
        if let Err(why) = internet.add_namespace("hub") {
            skip(&format!("cannot make a network namespace: {why}"));
            return None;
        }
        ["east", "west"].iter().for_each(|switch| internet.add_switch(switch));
        Some(internet)
    }

    /// Adds the machine `name` with `addr` on `switch`, and returns an empty home on it.
    pub fn machine(&mut self, lab: &Lab, name: &str, switch: &str, addr: &str) -> Home {
        self.add_machine(name, switch, addr);
        self.home_on(lab, name)
    }

    /// A machine on `east` with the next address of 198.18.0.0/24, which counts as public.
    pub fn public(&mut self, lab: &Lab, name: &str) -> Home {
        let addr = self.next_public_addr();
        self.machine(lab, name, "east", &addr)
    }

    /// The public machine `s`, which founds a ring of one copy and fills its own store, so that all
    /// that is published later lies on the other members.
    pub fn full_server(&mut self, lab: &Lab, flags: &[&str]) -> Home {
        let mut server = self.public(lab, "s");
        server.start(&[&["--quota", "8MiB", "--replicas", "1"], flags].concat());
        for len in [1 << 20, 100 << 10] {
            while cmd!(server, "publish", lab.file(len)).output().status.success() {}
        }
        server
    }

    /// A machine at 192.168.1.2, as in most homes. Its router is the machine `{name}r`, whose public
    /// address is the next one, and its LAN is the switch `{name}lan`.
    pub fn behind(&mut self, lab: &Lab, name: &str, nat: Nat) -> Home {
        let (router, lan, public) =
            (format!("{name}r"), format!("{name}lan"), self.next_public_addr());
        if nat == Nat::Double {
            let (carrier, between) = (format!("{name}c"), format!("{name}wan"));
            self.add_router(&carrier, ("east", &public), (&between, "100.64.0.1/24"), nat);
            self.add_router(&router, (&between, "100.64.0.2/24"), (&lan, "192.168.1.1/24"), nat);
            self.sh(&router, "ip route add default via 100.64.0.1");
        } else {
            self.add_router(&router, ("east", &public), (&lan, "192.168.1.1/24"), nat);
        }
        self.beside(lab, name, name, 2)
    }

    /// A machine at 192.168.1.`number`, in the same home as the machine `first`.
    pub fn beside(&mut self, lab: &Lab, name: &str, first: &str, number: u8) -> Home {
        let home =
            self.machine(lab, name, &format!("{first}lan"), &format!("192.168.1.{number}/24"));
        self.sh(name, "ip route add default via 192.168.1.1");
        home
    }

    /// Another empty home on the machine `name`.
    pub fn home_on(&self, lab: &Lab, name: &str) -> Home {
        let mut home = lab.home();
        home.wrapper = ["ip", "netns", "exec", &self.full(name)].map(OsString::from).into();
        home
    }

    /// Limits the first interface of the machine `name` to `mbit` Mbit/s in each direction.
    pub fn shape(&self, name: &str, mbit: u32) {
        let queue = format!("root tbf rate {mbit}mbit burst 64k latency 50ms");
        self.sh(name, &format!("tc qdisc replace dev eth0 {queue}"));
        self.sh("hub", &format!("tc qdisc replace dev {name}0 {queue}"));
    }

    /// Limits what the machine `name` sends to `mbit` Mbit/s.
    pub fn shape_uplink(&self, name: &str, mbit: u32) {
        self.sh(
            name,
            &format!("tc qdisc replace dev eth0 root tbf rate {mbit}mbit burst 64k latency 50ms"),
        );
    }

    /// Puts the machine `name` at the end of a path that delays each packet by `one_way_ms`, and
    /// brings it `mbit` Mbit/s. The path is two programs of VDE, and lasts while they run.
    pub fn lengthen(&self, lab: &Lab, name: &str, one_way_ms: u32, mbit: u32) -> [Running; 2] {
        let (near, far, socket) = (format!("{name}near"), format!("{name}far"), lab.path());
        self.add_switch(&format!("{name}end"));
        self.move_to(name, &format!("{name}end"));
        for (tap, switch) in [(&near, "east"), (&far, &format!("{name}end"))] {
            self.sh(
                "hub",
                &format!(
                    "ip tuntap add {tap} mode tap && ip link set dev {tap} up master {switch}"
                ),
            );
        }
        self.sh(
            "hub",
            &format!(
                "tc qdisc replace dev {near} root tbf rate {mbit}mbit burst 64k latency 100ms"
            ),
        );
        let start = |script: String, tap: &str| {
            let mut run = self.command("hub", &format!("exec {script} >/dev/null 2>&1"));
            // They end with their input.
            run.0.stdin(Stdio::piped());
            let running = run.spawn();
            until("a tap is in use", || {
                self.sh("hub", &format!("ip link show {tap}")).contains("LOWER_UP")
            });
            running
        };
        let hub = start(format!("vde_switch --hub --tap {far} --sock {}", socket.display()), &far);
        until("the hub listens", || socket.join("ctl").exists());
        [
            hub,
            start(
                format!("wirefilter -v {}:tap://{near} -d {one_way_ms}", socket.display()),
                &near,
            ),
        ]
    }

    /// The bytes that the machine `name` has sent on its first interface, with all headers.
    pub fn sent_bytes(&self, name: &str) -> u64 {
        self.sh(name, "cat /sys/class/net/eth0/statistics/tx_bytes").parse().expect("a number")
    }

    /// Gives the machine `name` the interface `eth{number}`.
    pub fn plug(&self, name: &str, number: u8, switch: &str, addr: &str) {
        let (port, namespace) = (format!("{name}{number}"), self.full(name));
        self.sh("hub", &format!("ip link add name {port} up master {switch} type veth peer name eth{number} netns {namespace}"));
        let at_once = if addr.contains(':') { "nodad" } else { "" };
        self.sh(
            name,
            &format!("ip addr add {addr} dev eth{number} {at_once} && ip link set eth{number} up"),
        );
    }

    /// Moves the first interface of the machine `name` to `switch`.
    pub fn move_to(&self, name: &str, switch: &str) {
        self.sh("hub", &format!("ip link set {name}0 master {switch}"));
    }

    /// Adds an nftables `rule` to the machine `name`, at `hook`, such as `filter hook input`.
    pub fn firewall(&self, name: &str, hook: &str, rule: &str) {
        self.sh(
            name,
            &format!(
                "nft 'table inet test {{ chain only {{ type {hook} priority 0; {rule}; }}; }}'"
            ),
        );
    }

    /// Runs `script` on the machine `name`, and returns its output.
    #[track_caller]
    pub fn sh(&self, name: &str, script: &str) -> String {
        self.command(name, script).text()
    }

    /// `script` on the machine `name`, yet to be run.
    pub fn command(&self, name: &str, script: &str) -> Run {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.full(name), "sh", "-c", script]);
        Run::of(command)
    }

    fn add_switch(&self, switch: &str) {
        self.sh("hub", &format!("ip link add name {switch} up type bridge mcast_snooping 0"));
    }

    fn add_machine(&mut self, name: &str, switch: &str, addr: &str) {
        self.add_namespace(name).expect("another namespace");
        self.sh(name, "ip link set lo up");
        self.plug(name, 0, switch, addr);
    }

    /// Each side is a switch and the router's address there. The inner switch is new.
    fn add_router(&mut self, name: &str, outer: (&str, &str), inner: (&str, &str), nat: Nat) {
        self.add_machine(name, outer.0, outer.1);
        self.add_switch(inner.0);
        self.plug(name, 1, inner.0, inner.1);
        let rules =
            ROUTER.replace("FLAGS", if nat == Nat::Symmetric { "fully-random" } else { "" });
        self.sh(
            name,
            &format!("echo 1 > /proc/sys/net/ipv4/ip_forward && echo '{rules}' | nft -f -"),
        );
        let dropped = match nat {
            Nat::TcpOnly => "meta l4proto udp drop",
            Nat::UdpPunchOnly => "iifname eth1 meta l4proto tcp ip daddr != 198.18.0.1 drop",
            _ => return,
        };
        self.firewall(name, "filter hook forward", dropped);
    }

    fn next_public_addr(&mut self) -> String {
        self.public_addrs += 1;
        format!("198.18.0.{}/24", self.public_addrs)
    }

    fn add_namespace(&mut self, name: &str) -> Result<(), String> {
        let added = Command::new("ip").args(["netns", "add", &self.full(name)]).output();
        let added = added.map_err(|error| error.to_string())?;
        if !added.status.success() {
            return Err(String::from_utf8_lossy(&added.stderr).trim().into());
        }
        self.made.push(self.full(name));
        Ok(())
    }

    fn full(&self, name: &str) -> String {
        format!("{}-{name}", self.prefix)
    }
}

impl Drop for Internet {
    fn drop(&mut self) {
        for namespace in &self.made {
            let _ = Command::new("ip").args(["netns", "delete", namespace]).output();
        }
    }
}
