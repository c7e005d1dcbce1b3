//! Labels, the list of members, and invites that end.

use chordfs_tests::{
    cmd,
    lab::{Lab, field, own_loopback, until},
};
use serde_json::Value;

fn with<'a>(list: &'a Value, name: &str, value: &str) -> &'a Value {
    let found = list.as_array().and_then(|all| all.iter().find(|one| one[name] == value));
    found.unwrap_or_else(|| panic!("no {name} {value} in {list}"))
}

#[test]
fn members_see_labels_use_and_absences_and_strangers_do_not() {
    const LABEL: &str = "<b>cellar</b> \u{202e}";
    let lab = Lab::default();
    let mut hosts = lab.ring(2, &["--quota", "40MiB", "--label", "007"]);
    hosts.push(lab.join(&hosts[0], &["--label", LABEL]));
    hosts.push(lab.join(&hosts[0], &["--label", "leaver"]));
    let laptop = lab.home();
    cmd!(laptop, "join", hosts[1].invite(), "--label", "a\nb").fails(2, "a label is one line");
    cmd!(laptop, "join", hosts[1].invite(), "--label", "laptop").bytes();
    hosts[0].wait_for_ring(4);
    cmd!(hosts[3], "leave").bytes();
    hosts[0].wait_for_ring(3);
    laptop.publish(&lab.file(1 << 20));

    let members = cmd!(hosts[2], "members").json()["members"].take();
    assert_eq!(members.as_array().unwrap().len(), 5);
    assert_eq!(with(&members, "member_id", &hosts[0].member_id())["is_admin"], true);
    assert_eq!(members.to_string().matches(r#""is_admin":true"#).count(), 1);
    assert_eq!(with(&members, "label", "laptop")["member_id"], laptop.member_id());
    let ring = cmd!(laptop, "ring").json();
    let host = with(&ring["members"], "label", "007");
    assert_eq!(
        (&host["quota"], &host["version"]),
        (&(40 << 20).into(), &env!("CARGO_PKG_VERSION").into())
    );
    assert!(host["stored_bytes"].as_u64() >= Some(1 << 20));
    assert!((30 << 20..39 << 20).contains(&ring["room_bytes"].as_u64().unwrap()), "{ring}");
    for text in [cmd!(laptop, "ring").text(), cmd!(laptop, "members").text()] {
        assert!(text.contains("<b>cellar</b>") && !text.contains('\u{202e}'), "{text}");
    }
    cmd!(hosts[0], "expel", "007").fails(2, "is ambiguous");
    cmd!(hosts[0], "expel", "nobody").fails(3, "no member has");

    let stranger = lab.home();
    let seen = cmd!(stranger, "ring", "--peer", hosts[0].addr()).json();
    assert!(
        !seen.to_string().contains("cellar") && seen["members"][0]["quota"].is_null(),
        "{seen}"
    );
    cmd!(stranger, "members", "--peer", hosts[0].addr()).fails(5, "not one of its members");

    hosts[2].kill();
    until("it shows as away", || cmd!(laptop, "ring").report()["away"][0]["since"].is_u64());
    let away = cmd!(laptop, "ring").report()["away"].take();
    assert_eq!((away.as_array().unwrap().len(), field(&away[0], "label")), (1, LABEL.into()));
}

#[test]
fn an_invite_ends_with_its_time_or_a_reset_and_those_who_used_it_stay() {
    let (lab, late) = (&Lab::default(), "has expired");
    let hosts = lab.ring(2, &["--private"]);
    let (plain, brief) = (hosts[1].invite(), cmd!(hosts[1], "invite", "--expires", "1s").text());
    let lasting = cmd!(lab.laptop(&hosts[1]), "invite", "--expires", "1h").text();
    assert!(lasting.len() <= 350, "{lasting}");
    let (mut early, flags) = (lab.home(), ["--listen", &own_loopback(), "--join", &lasting]);
    early.start(&flags);
    until(late, || {
        String::from_utf8_lossy(&cmd!(lab.home(), "join", brief).output().stderr).contains(late)
    });

    cmd!(hosts[1], "invite", "--reset").fails(5, "only an admin");
    let fresh = cmd!(hosts[0], "invite", "--reset").text();
    for void in [&plain, &lasting] {
        cmd!(lab.home(), "join", void).fails(5, "this invite is void");
        cmd!(lab.home(), "node", "--listen", own_loopback(), "--join", void).fails(5, "is void");
    }
    early.kill();
    early.start(&flags[2..]);
    let (newcomer, file) = (lab.home(), lab.file(1000));
    cmd!(newcomer, "join", fresh).bytes();
    let _guest = lab.join(&newcomer, &[]);
    early.wait_for_ring(4);
    newcomer.fetches(&early.publish(&file), &file);
}
