//! Publishing from empty homes with a token.

use chordfs_tests::{
    cmd,
    lab::{Home, Lab, field, until},
    trees::contents,
};

use crate::space::{MIB, stored};

fn labels(home: &Home) -> Vec<String> {
    let members = cmd!(home, "members").json()["members"].take();
    members
        .as_array()
        .expect("a list")
        .iter()
        .map(|member| member["label"].as_str().unwrap_or("").into())
        .collect()
}

#[test]
fn empty_homes_publish_as_one_member_who_is_no_admin() {
    let lab = Lab::default();
    let hosts = lab.ring(2, &[]);
    for has_epoch in [false, true] {
        if has_epoch {
            cmd!(hosts[0], "invite", "--reset").bytes();
        }
        let label = format!("ci-{has_epoch}");
        let token = cmd!(hosts[0], "token", "--label", label).text();
        cmd!(hosts[0], "token", "--label", label).fails(2, "has the label");
        for _ in 0..3 {
            let (job, build) = (lab.home().with_token(&token), lab.file(MIB));
            let published = cmd!(job, "publish", build, "--name", "nightly", "--keep", "2").json();
            lab.home().fetches(&field(&published, "link"), &build);
        }
        cmd!(lab.home().with_token(&token), "invite", "--reset").fails(5, "only an admin");
    }
    assert_eq!(labels(&hosts[1]), ["ci-false", "ci-true", "", ""]);
    assert_eq!(
        (hosts[0].listed(), stored(&hosts)),
        (vec!["nightly@5".into(), "nightly@6".into()], 2)
    );
}

#[test]
fn expelling_a_token_keeps_the_content_and_the_next_token_takes_over_its_home() {
    let lab = Lab::default();
    let (hosts, file) = (lab.ring(2, &[]), lab.file(MIB));
    let maintainer = lab.laptop(&hosts[0]);
    let job = lab.home().with_token(&cmd!(maintainer, "token", "--label", "ci").text());
    let link = job.publish(&file);
    assert!(cmd!(hosts[0], "expel", "ci", "--release").said().contains("What it published stays"));
    cmd!(job, "publish", file).fails(5, "a new token");
    assert_eq!(stored(&hosts), 1);
    lab.home().fetches(&link, &file);
    let job = job.with_token(&cmd!(maintainer, "token", "--label", "ci").text());
    job.publish(&file);

    // Without a member who holds it, the key's leases end for good, and its next holder is told.
    cmd!(hosts[0], "expel", "ci", maintainer.member_id(), "--release").bytes();
    assert_eq!(stored(&hosts), 0);
    let returned = lab.laptop(&hosts[0]);
    std::fs::copy(maintainer.path.join("publisher.key"), returned.path.join("publisher.key"))
        .unwrap();
    cmd!(returned, "publish", file).fails(5, "for good");
}

#[test]
fn a_token_in_the_wrong_place_changes_nothing_and_is_never_shown() {
    let lab = Lab::default();
    let (hosts, file) = (lab.ring(1, &[]), lab.file(10));
    let token = cmd!(hosts[0], "token", "--label", "ci").text();
    let (secret, member) = (&token[20..60], lab.laptop(&hosts[0]));
    let before = contents(&member.path);
    let member = member.with_token(&token);
    let runs = [
        (cmd!(member, "publish", file), "is in use"),
        (cmd!(lab.home().with_token(&token[..100]), "publish", file), "cut short"),
        (cmd!(lab.home().with_token(""), "publish", file), "empty"),
        (cmd!(lab.home().with_token(&hosts[0].invite()), "publish", file), "not a chordfs token"),
        (cmd!(lab.home(), "join", token), "CHORDFS_TOKEN"),
        (cmd!(lab.home(), "publish", file, "--name", token), "CHORDFS_TOKEN"),
    ];
    for (run, why) in runs {
        let output = run.output();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && said.contains(why) && !said.contains(secret), "{said}");
    }
    assert!(contents(&member.path) == before);
    let logged =
        cmd!(lab.home().with_token(&format!(" {token}\r\n")), "publish", file, "-vv").said();
    assert!(logged.contains("TRACE") && !logged.contains(secret));
}

#[test]
fn a_job_that_lacks_its_token_fails_if_it_demands_copies_and_can_try_again() {
    let lab = Lab::default();
    let (hosts, file, job) = (lab.ring(2, &[]), lab.file(1000), lab.home());
    cmd!(job, "publish", file, "--min-copies", "2").fails(5, "CHORDFS_TOKEN");
    let job = job.with_token(&cmd!(hosts[0], "token", "--label", "ci").text());
    cmd!(job, "publish", file, "--min-copies", "2").bytes();
}

#[test]
fn a_token_that_was_saved_beside_a_build_is_not_published() {
    let lab = Lab::default();
    let hosts = lab.ring(1, &[]);
    let token = cmd!(hosts[0], "token", "--label", "ci").text();
    let settings = format!("# Like chordfs:token-abc\nexport CHORDFS_TOKEN=\"{token}\"\n");
    let harmless = [("tokens.md", "Set it to chordfs:token-abc"), ("env", "")];
    let escaped = format!("token={}\n{}", token.replace(':', "\\:"), "# padding\n".repeat(9000));
    let key = std::fs::read_to_string(hosts[0].path.join("member.key")).unwrap();
    let secrets = [
        ("Token.txt", &token[..]),
        (".env.local", &settings),
        ("secret.properties", &escaped),
        ("old.key", &key),
    ];
    let (build, job) =
        (lab.folder(&[&harmless[..], &secrets].concat()), lab.home().with_token(&token));
    let said = cmd!(job, "publish", build, "--name", "nightly").said();
    assert!(
        secrets.iter().all(|(name, _)| said.contains(name)) && !said.contains(&token),
        "{said}"
    );
    job.fetches("nightly", &lab.folder(&harmless));
    for (name, _) in secrets {
        cmd!(job, "publish", build.join(name)).fails(1, "secrets");
    }
    cmd!(hosts[0], "publish", build, "--name", "watched", "--watch").bytes();
    std::fs::write(build.join("env"), token).unwrap();
    until("the node says what it leaves out", || hosts[0].log().contains("/env: it holds"));
}
