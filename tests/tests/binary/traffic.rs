//! How many bytes a transfer puts on the wire, and how fast it may.

use std::{fs, path::PathBuf};

use chordfs_tests::{
    cmd,
    lab::{Home, Lab, field, until},
};

use crate::space::MIB;

/// `len` bytes of source code in which no chunk repeats.
pub fn text(lab: &Lab, len: u64) -> PathBuf {
    let lines = std::iter::repeat_with(|| {
        format!("extern const unsigned long table_{};\n", fastrand::u16(..))
    });
    let path = lab.path();
    fs::write(&path, Vec::from_iter(lines.flat_map(String::into_bytes).take(len as usize)))
        .expect("a file");
    path
}

/// How many bytes the `counter` of `host` grows by during `work`, for each of `len` bytes.
fn share(host: &Home, counter: &str, len: u64, work: impl FnOnce()) -> f64 {
    let before = host.count(counter);
    work();
    (host.count(counter) - before) as f64 / len as f64
}

#[test]
fn text_is_compressed_in_both_directions_and_noise_costs_no_more() {
    const LEN: u64 = 3 * MIB;
    let lab = Lab::default();
    let host = &lab.ring(1, &["--limit-up", "4MB"])[0];
    let laptop = lab.laptop(host);
    for (file, expected) in [(text(&lab, LEN), 0.0..0.6), (lab.file(LEN), 1.0..1.02)] {
        let mut link = String::new();
        let publish =
            || link = field(&cmd!(laptop, "publish", file, "--limit-up", "4MB").json(), "link");
        let up = share(host, "received_bytes", LEN, publish);
        let down = share(host, "sent_bytes", LEN, || lab.home().fetches(&link, &file));
        assert!(expected.contains(&up) && expected.contains(&down), "{up} and {down}");
    }
}

#[test]
fn repair_compresses_too() {
    const LEN: u64 = 3 * MIB;
    let lab = Lab::default();
    let first = &lab.ring(1, &["--limit-up", "4MB"])[0];
    first.publish(&text(&lab, LEN));
    let second = lab.join(first, &[]);
    until("the newcomer has its copies", || second.count("stored_bytes") >= LEN);
    assert!(second.count("received_bytes") < LEN * 6 / 10, "{}", second.count("received_bytes"));
}

#[test]
fn a_large_file_reaches_its_own_node_past_the_socket_and_past_any_limit() {
    const LEN: u64 = 80 * MIB;
    let lab = Lab::default();
    let (host, file, mut link) = (&lab.ring(1, &[])[0], lab.file(LEN), String::new());
    let publish =
        || link = field(&cmd!(host, "publish", file, "--limit-up", "100kB").json(), "link");
    let through_the_socket = share(host, "received_bytes", LEN, publish);
    assert!(through_the_socket < 0.5, "{through_the_socket}");
    lab.home().fetches(&link, &file);
}

/// At its limit each command would take ten minutes, so the same work without a limit overtakes it.
#[test]
fn a_command_keeps_to_its_own_limits() {
    const LEN: u64 = 20 * MIB;
    let lab = Lab::default();
    let (host, file) = (&lab.ring(1, &[])[0], lab.file(LEN));
    let (laptop, link) = (lab.laptop(host), host.publish(&file));
    cmd!(laptop, "publish", file, "--limit-up", "fast").fails(2, "--limit-up");
    let limited = [
        ("received_bytes", cmd!(laptop, "publish", lab.file(LEN), "--limit-up", "32KiB")),
        (
            "sent_bytes",
            cmd!(lab.home(), "get", link, "-o", lab.path(), "--limit-down", "32KiB", "--no-share"),
        ),
    ];
    for (counter, command) in limited {
        let before = host.count(counter);
        let mut running = command.spawn();
        until("it is under way", || host.count(counter) > before + 50_000);
        let file = lab.file(LEN);
        lab.home().fetches(&lab.laptop(host).publish(&file), &file);
        assert!(running.0.try_wait().unwrap().is_none(), "{counter}");
    }
}

#[test]
fn a_reader_does_not_take_its_own_limit_for_slow_hosts() {
    const LEN: u64 = 500_000;
    let lab = Lab::default();
    let hosts = lab.ring(3, &[]);
    let link = hosts[0].publish(&lab.file(LEN));
    let served = || hosts.iter().map(|host| host.count("served_bytes")).sum::<u64>();
    let before = served();
    cmd!(lab.home(), "get", link, "-o", lab.path(), "--limit-down", "48KiB").bytes();
    assert!(served() - before < LEN * 11 / 10, "{}", served() - before);
}
