//! What someone gets who has only a web address: short addresses, zip files and pages.

use std::{fs, os::unix::fs::symlink, path::Path};

use chordfs_tests::{
    cmd,
    disks::sh,
    lab::{Lab, field, has, until},
    trees::contents,
    web::{AS_BROWSER, ask},
};

const HTTP: [&str; 2] = ["--http", "127.0.0.1:0"];
const FROM_AFAR: [&str; 2] = ["-H", "X-Forwarded-For: 203.0.113.9"];

fn page(url: &str) -> String {
    String::from_utf8(ask(url, &AS_BROWSER).2).expect("text")
}

#[test]
fn a_short_address_opens_its_part_alone_and_ends_when_it_should() {
    if !has("curl") {
        return;
    }
    let lab = Lab::default();
    let folder = lab.folder(&[("open/a.txt", "shown"), ("diary", "secret")]);
    symlink("../diary", folder.join("open/out")).unwrap();
    let nodes = lab.ring(1, &["--private"]);
    let home = &nodes[0];
    let id = field(&cmd!(home, "publish", folder, "--name", "n", "--encrypt").json(), "id");
    cmd!(home, "url", "n/open").fails(2, "chordfs set http");
    cmd!(home, "set", "http", "127.0.0.1:0").bytes();
    cmd!(home, "url", "n/absent").fails(3, "no path");
    let [part, file, old] =
        ["n/open", "n/open/a.txt", "n@1"].map(|target| cmd!(home, "url", target).text());
    let get = |url: &str| ask(url, &FROM_AFAR);
    assert_eq!([&format!("{part}/a.txt"), &file].map(|url| get(url).2), [b"shown"; 2]);
    for escape in ["/out", "/../diary", "/%2e%2e/diary", "@1/diary", "x"] {
        let (status, _, body) = get(&format!("{part}{escape}"));
        assert!(status >= 400 && !String::from_utf8_lossy(&body).contains(&id), "{escape}");
    }
    let shown = page(&format!("{part}/")) + &page(&file);
    assert!(
        shown.contains("SHA-256") && !shown.contains(&id) && !shown.contains("chordfs:"),
        "{shown}"
    );

    fs::write(folder.join("open/a.txt"), "newer").unwrap();
    cmd!(home, "publish", folder, "--name", "n").bytes();
    assert_eq!([&file, &format!("{old}/open/a.txt")].map(|url| get(url).2), [b"newer", b"shown"]);
    assert!(cmd!(home, "url", "--revoke", file).said().contains("other addresses still open"));
    cmd!(home, "url", "--revoke", file).fails(3, "no such web address");
    assert_eq!([&file, &format!("{part}/")].map(|url| get(url).0), [404, 200]);
    let brief = cmd!(home, "url", "n/diary", "--expires", "1s").text();
    until("it has expired", || get(&brief).0 == 404);
    assert!(page(&brief).contains("<h1>Nothing is here"));
    assert!(cmd!(home, "unpublish", "n").said().contains("Revoked 2 web addresses"));
    assert_eq!(get(&format!("{part}/")).0, 404);
}

#[test]
fn an_address_of_a_plain_name_does_not_open_its_encrypted_versions() {
    if !has("curl") {
        return;
    }
    let lab = Lab::default();
    let (nodes, file) = (lab.ring(1, &HTTP), lab.file(100));
    cmd!(nodes[0], "publish", file, "--name", "n").bytes();
    cmd!(nodes[0], "set", "web-address", "https://files.example/").bytes();
    let url = cmd!(nodes[0], "url", "n")
        .text()
        .replace("https://files.example/", &field(&nodes[0].ready, "http"));
    assert_eq!(ask(&url, &[]).0, 200);
    cmd!(nodes[0], "publish", file, "--name", "n", "--encrypt").bytes();
    assert_eq!(ask(&url, &[]).0, 403);
}

#[test]
fn a_zip_file_unpacks_to_the_folder_and_can_be_fetched_in_any_pieces() {
    if !has("curl") || !has("unzip") {
        return;
    }
    let lab = Lab::default();
    let (mut nodes, folder) =
        (lab.ring(1, &HTTP), lab.folder(&[("b/ü c", "x"), ("empty", ""), ("z", "last")]));
    fs::rename(lab.file(3 << 20), folder.join("large")).unwrap();
    sh(&folder, "mkdir hollow; ln -s z link; chmod +x z; touch -d @1000000001 z");
    cmd!(nodes[0], "publish", folder, "--name", "n", "--times", "--encrypt").bytes();
    let base = cmd!(nodes[0], "url", "n").text();
    let (url, out) = (format!("{base}?chordfs=zip"), lab.folder(&[]));
    let (_, head, whole) = ask(&url, &[]);
    assert!(head.contains(&format!("content-length: {}\r", whole.len())), "{head}");
    fs::write(out.join("n.zip"), &whole).unwrap();
    let name = folder.file_name().unwrap();
    assert_eq!(
        sh(&out, "LC_ALL=C.UTF-8 unzip -q n.zip; stat -c '%Y %a' */z").trim(),
        "1000000001 755"
    );
    assert_eq!(contents(&out.join(name)), contents(&folder));
    fs::write(out.join("sums"), ask(&format!("{base}?chordfs=sha256"), &[]).2).unwrap();
    assert_eq!(sh(&out.join(name), "sha256sum -c ../sums").matches("OK").count(), 4);

    // After a restart the node has forgotten the CRCs of the files that a resumed download skips.
    nodes[0].kill();
    nodes[0].start(&[]);
    let cuts = [
        0,
        10,
        130,
        200,
        1 << 20,
        whole.len() - 700,
        whole.len() - 100,
        whole.len() - 5,
        whole.len(),
    ];
    for cut in cuts.windows(2).rev() {
        for end in [cut[1], whole.len()] {
            let (status, _, piece) = ask(&url, &["-r", &format!("{}-{}", cut[0], end - 1)]);
            assert!(status == 206 && piece == whole[cut[0]..end], "{} to {end}", cut[0]);
        }
    }
}

#[test]
fn a_zip_file_of_over_four_gigabytes_and_65535_entries_is_read_by_unzip() {
    if !has("curl") || !has("unzip") {
        return;
    }
    let lab = Lab::default();
    let (nodes, folder) = (lab.ring(1, &HTTP), lab.folder(&[("z", "last")]));
    sh(
        &folder,
        "truncate -s 4100M large; mkdir 0; cd 0; seq 4400 | xargs touch; echo x > 1; for n in $(seq 14); do cp -al . ../$n; done",
    );
    let url = format!(
        "{}get/{}?chordfs=zip",
        field(&nodes[0].ready, "http"),
        cmd!(nodes[0], "publish", folder).text()
    );
    // The holes stay holes, so that the archive takes little room.
    let read = format!(
        "curl -sf '{url}' | dd of=all.zip bs=1M iflag=fullblock conv=sparse status=none; unzip -p all.zip files/z files/9/1; unzip -Zt all.zip"
    );
    let said = sh(&lab.folder(&[]), &read);
    assert!(said.starts_with("x\nlast66017 files, 4299161634 bytes"), "{said}");
}

#[test]
fn only_a_browser_is_sent_to_the_origin_of_a_site_and_that_origin_serves_nothing_else() {
    if !has("curl") {
        return;
    }
    let lab = Lab::default();
    let flags = [
        HTTP[0],
        HTTP[1],
        "--private",
        "--http-open",
        "content,dashboard",
        "--site-domain",
        "sites.example",
    ];
    let nodes = lab.ring(1, &flags);
    let publish = |folder: &Path| format!("get/{}/", cmd!(nodes[0], "publish", folder).text());
    let [site, other] =
        ["<p>one", "<p>two"].map(|text| publish(&lab.folder(&[("index.html", text)])));
    let at = |host: &str, path: &str, flags: &[&str]| {
        ask(
            &(field(&nodes[0].ready, "http") + path),
            &[&["-H", &format!("Host: {host}")], flags].concat(),
        )
    };
    assert!(at("files.example", &site, &[]).1.contains("policy: sandbox"));
    let head = at("files.example", &site, &AS_BROWSER).1;
    let host =
        head.split("location: //").nth(1).and_then(|rest| rest.split('/').next()).expect(&head);
    let (status, head, _) = at(host, &site, &AS_BROWSER);
    assert!(
        status == 200 && host.ends_with(".sites.example") && !head.contains("sandbox"),
        "{head}"
    );
    assert_eq!([&other, "api/status", ""].map(|path| at(host, path, &[]).0), [403, 404, 404]);
    assert_eq!(at(host, &other, &AS_BROWSER).0, 307);
}
