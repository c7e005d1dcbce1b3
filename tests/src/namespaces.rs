//! A small network of Linux network namespaces, with no way out to any real one.

use std::{ffi::OsString, process::Command};

use crate::lab::{Home, Lab, Run, has, skip};

/// Machines on the switches `east` and `west`, which start out unconnected.
pub struct Internet {
    prefix: String,
    made: Vec<String>,
}

impl Internet {
    /// `None`, and the test is reported as skipped, without the tools or the privilege.
    pub fn new() -> Option<Self> {
        (has("ip") && has("nft")).then_some(())?;
        let mut internet =
            Self { prefix: format!("chordfs-{:08x}", fastrand::u32(..)), made: Vec::new() };
        if let Err(why) = internet.add_namespace("hub") {
            skip(&format!("cannot make a network namespace: {why}"));
            return None;
        }
        for switch in ["east", "west"] {
            internet.sh("hub", &format!("ip link add {switch} up type bridge mcast_snooping 0"));
        }
        Some(internet)
    }

    /// Adds the machine `name` with `addr` on `switch`, and returns an empty home on it.
    pub fn machine(&mut self, lab: &Lab, name: &str, switch: &str, addr: &str) -> Home {
        self.add_namespace(name).expect("another namespace");
        self.sh(name, "ip link set lo up");
        self.plug(name, 0, switch, addr);
        self.home_on(lab, name)
    }

    /// Another empty home on the machine `name`.
    pub fn home_on(&self, lab: &Lab, name: &str) -> Home {
        let mut home = lab.home();
        home.wrapper = ["ip", "netns", "exec", &self.full(name)].map(OsString::from).into();
        home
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
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.full(name), "sh", "-c", script]);
        Run::of(command).text()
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
