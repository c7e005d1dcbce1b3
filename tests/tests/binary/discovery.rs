//! Finding a ring again after its addresses have changed. All of it runs in network namespaces with no way out.

use std::fs;

use chordfs_tests::{
    cmd,
    lab::{Home, Lab, Running, until},
    namespaces::{Internet, Nat},
};

fn readdress(internet: &Internet, machine: &str, addr: &str) {
    internet.sh(machine, &format!("ip addr flush dev eth0; ip addr add {addr}/24 dev eth0"));
}

#[test]
fn hosts_with_new_leases_find_each_other_and_so_do_an_old_link_and_a_member_without_a_node() {
    let (lab, Some(mut internet)) = (Lab::default(), Internet::new()) else { return };
    let [mut first, second, laptop, reader, mut outsider] = [1, 2, 3, 4, 5]
        .map(|n| internet.machine(&lab, &format!("m{n}"), "east", &format!("192.168.1.{n}/24")));
    first.start(&[]);
    let (mut second, file) = (second.joined(&first), lab.file(1 << 20));
    first.wait_for_ring(2);
    cmd!(laptop, "join", first.invite()).bytes();
    let link = first.publish(&file);
    let (invite, kit) = (first.invite(), lab.path());
    cmd!(laptop, "backup", "-o", kit).bytes();
    outsider.start(&[]);
    for (n, host) in (1..).zip([&mut first, &mut second]) {
        host.kill();
        readdress(&internet, &format!("m{n}"), &format!("192.168.1.5{n}"));
    }
    cmd!(reader, "cat", link).fails(4, "Ask its sender");
    first.start(&[]);
    second.start(&[]);
    first.wait_for_ring(2);
    reader.fetches(&link, &file);
    cmd!(laptop, "publish", lab.file(10), "--min-copies", "2").bytes();
    assert_eq!(outsider.count("neighbours"), 0);
    cmd!(internet.home_on(&lab, "m4"), "join", invite).bytes();
    cmd!(internet.home_on(&lab, "m4"), "restore", kit).bytes();

    let unwilling = internet.home_on(&lab, "m4");
    cmd!(unwilling, "set", "lan", "off").bytes();
    cmd!(unwilling, "cat", link).fails(4, "Ask its sender");
}

/// A DHT on a public machine of its own, and a way to make a home use only that.
fn own_dht(lab: &Lab, internet: &mut Internet) -> (Running, impl Fn(Home) -> Home + use<>) {
    internet.machine(lab, "dht", "east", "198.18.0.200/24");
    let mut dht = internet
        .command("dht", &format!("exec {} 198.18.0.200", env!("CARGO_BIN_EXE_dht")))
        .spawn();
    let variable = format!("CHORDFS_DHT_BOOTSTRAP={}", dht.first_line().trim());
    (dht, move |mut home: Home| {
        home.wrapper.extend([
            "env".into(),
            variable.clone().into(),
            "RUST_LOG=warn,chordfs::node=info".into(),
        ]);
        // The public machines share a switch, on which mDNS would find them too.
        cmd!(home, "set", "lan", "off").bytes();
        home
    })
}

fn until_at_rendezvous(host: &Home, times: usize) {
    until("the record is stored", || {
        host.log().matches("stored at the rendezvous").count() >= times
    });
}

#[test]
fn the_only_reachable_host_moves_and_is_found_by_hosts_behind_nat_and_by_an_old_link() {
    let (lab, Some(mut internet)) = (Lab::default(), Internet::new()) else { return };
    let (_dht, using_it) = own_dht(&lab, &mut internet);
    let mut server = using_it(internet.public(&lab, "s"));
    server.start(&[]);
    let [mum, _dad] =
        ["mum", "dad"].map(|name| using_it(internet.behind(&lab, name, Nat::Cone)).joined(&server));
    server.wait_for_ring(3);
    let hints_at_it =
        || cmd!(mum, "doctor").report()["hints"].to_string().contains("rendezvous on");
    let file = lab.file(1 << 20);
    let link_without = mum.publish(&file);
    assert!(hints_at_it());
    let unaware = using_it(internet.public(&lab, "unaware"));
    cmd!(unaware, "join", server.invite()).bytes();
    cmd!(server, "set", "rendezvous", "on").bytes();
    until_at_rendezvous(&server, 1);
    until("the members have heard of it", || !hints_at_it());
    let link = mum.publish(&file);

    readdress(&internet, "s", "198.18.0.77");
    until_at_rendezvous(&server, 2);
    server.wait_for_ring(3);
    let reader = using_it(internet.public(&lab, "reader"));
    reader.fetches(&link, &file);
    cmd!(reader, "cat", link_without).fails(4, "Ask its sender");
    cmd!(unaware, "names").fails(4, "--peer");
    unaware.fetches(&link, &file);
}

#[test]
fn a_node_that_was_cut_off_before_the_rendezvous_was_on_finds_its_host_once_it_has_it_on_too() {
    let (lab, Some(mut internet)) = (Lab::default(), Internet::new()) else { return };
    let (_dht, using_it) = own_dht(&lab, &mut internet);
    let mut server = using_it(internet.public(&lab, "s"));
    server.start(&[]);
    let mut mum = using_it(internet.behind(&lab, "mum", Nat::Cone)).joined(&server);
    server.wait_for_ring(2);
    mum.kill();
    server.kill();
    readdress(&internet, "s", "198.18.0.77");
    server.start(&["--rendezvous"]);
    until_at_rendezvous(&server, 1);
    mum.start(&["--rendezvous"]);
    server.wait_for_ring(2);
}

#[test]
fn an_expelled_host_that_answers_first_does_not_shut_out_the_one_that_has_moved() {
    let (lab, Some(mut internet)) = (Lab::default(), Internet::new()) else { return };
    let (_dht, using_it) = own_dht(&lab, &mut internet);
    let [mut server, mut outcast] = ["s", "o"].map(|name| using_it(internet.public(&lab, name)));
    server.start(&["--rendezvous"]);
    outcast.start(&["--rendezvous", "--label", "outcast", "--join", &server.invite()]);
    server.wait_for_ring(2);
    [&server, &outcast].iter().for_each(|host| until_at_rendezvous(host, 1));
    let file = lab.file(1 << 20);
    let link = server.publish(&file);
    cmd!(server, "expel", "outcast", "--force").bytes();
    // It keeps its key and its address, and answers that the ring has nothing.
    outcast.kill();
    fs::remove_dir_all(outcast.path.join("store")).unwrap();
    ["ring.key", "roster", "peers.json"]
        .iter()
        .for_each(|name| fs::remove_file(outcast.path.join(name)).unwrap());
    outcast.start(&[]);
    readdress(&internet, "s", "198.18.0.77");
    until_at_rendezvous(&server, 2);
    using_it(internet.public(&lab, "reader")).fetches(&link, &file);
}
