//! The HTTP server, with real clients.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    os::unix::fs::symlink,
    path::Path,
    process::Command,
};

use chordfs_tests::{
    cmd,
    lab::{Home, Lab, Run, field, has},
    trees::{contents, files_in},
    web::ask,
};

const HTTP: [&str; 2] = ["--http", "127.0.0.1:0"];

fn url(node: &Home, path: &str) -> String {
    field(&node.ready, "http") + path
}

fn client(folder: &Path, program: &str, args: &[&str]) -> Run {
    let mut command = Command::new(program);
    command.args(args).current_dir(folder);
    Run::of(command)
}

#[test]
fn ranges_conditions_and_caching_follow_the_standard() {
    if !has("curl") {
        return;
    }
    let lab = Lab::default();
    let (nodes, folder) =
        (lab.ring(1, &HTTP), lab.folder(&[("a.txt", "0123456789"), ("site/index.html", "<p>hi")]));
    symlink("../a.txt", folder.join("site/latest")).unwrap();
    symlink("site", folder.join("current")).unwrap();
    symlink("../../elsewhere", folder.join("site/out")).unwrap();
    let published = cmd!(nodes[0], "publish", folder, "--name", "app").json();
    let at = |path: &str| url(&nodes[0], &format!("get/{}{path}", field(&published, "id")));
    let (status, head, body) = ask(&at("/a.txt"), &[]);
    assert_eq!((status, &body[..]), (200, &b"0123456789"[..]));
    for wanted in [
        "content-type: text/plain",
        "content-length: 10",
        "immutable",
        "accept-ranges: bytes",
        "nosniff",
    ] {
        assert!(head.contains(wanted), "{wanted} in {head}");
    }
    let tag = head.lines().find_map(|line| line.strip_prefix("etag: ")).unwrap();
    let cases: [(&[&str], u16, &str); 9] = [
        (&["-I"], 200, ""),
        (&["-r", "2-4"], 206, "234"),
        (&["-r", "-3", "-H", &format!("If-Range: {tag}")], 206, "789"),
        (&["-r", "-3", "-H", "If-Range: \"other\""], 200, "0123456789"),
        (&["-r", "10-"], 416, ""),
        (&["-H", &format!("If-None-Match: \"other\", W/{tag}")], 304, ""),
        (&["-H", "If-Match: \"other\""], 412, ""),
        (&["-H", "If-Match: *"], 200, "0123456789"),
        (&["-X", "DELETE"], 405, ""),
    ];
    for (flags, status, body) in cases {
        let answer = ask(&at("/a.txt"), flags);
        assert_eq!((answer.0, &answer.2[..]), (status, body.as_bytes()), "{flags:?}");
    }
    assert!(ask(&at("/a.txt"), &["-I"]).1.contains("content-length: 10"));
    for method in ["-I", "-G"] {
        let (status, head, _) =
            ask(&at("/a.txt"), &[method, "-H", &format!("If-None-Match: {tag}")]);
        assert!(
            status == 304 && !head.contains("content-length") && !head.contains("transfer-enc"),
            "{head}"
        );
    }
    let (named, out) = (lab.folder(&[("ü b.txt", "x")]), lab.folder(&[]));
    let link = cmd!(nodes[0], "publish", named.join("ü b.txt"), "--encrypt").text();
    client(&out, "curl", &["-sOJ", &url(&nodes[0], &format!("get/{link}"))]).bytes();
    assert_eq!(contents(&out), contents(&named));
    assert!(
        ask(&url(&nodes[0], &format!("get/{}/a.txt", field(&published, "name"))), &[])
            .1
            .contains("no-cache")
    );
    let head = ask(&at("/site/"), &[]).1;
    assert!(
        head.contains("content-security-policy: sandbox allow-scripts")
            && !head.contains("same-origin"),
        "{head}"
    );
    for (path, body) in [
        ("/site", "<p>hi"),
        ("/current", "<p>hi"),
        ("/current/", "<p>hi"),
        ("/site/latest", "0123456789"),
        ("/current/latest", "0123456789"),
    ] {
        assert_eq!(client(&folder, "curl", &["-sL", &at(path)]).text(), body);
    }
    for (path, status) in [("/absent", 404), ("/site/out", 404), ("/../x", 400), ("0", 400)] {
        assert_eq!(ask(&at(path), &[]).0, status, "{path}");
    }
}

#[test]
fn download_tools_work() {
    let lab = Lab::default();
    let (nodes, file, out) = (lab.ring(2, &HTTP), lab.file(9 << 20), lab.folder(&[]));
    let whole = url(&nodes[1], &format!("get/{}", cmd!(nodes[0], "publish", file).text()));
    if has("curl") {
        fs::write(out.join("resumed"), &fs::read(&file).unwrap()[..1_234_567]).unwrap();
        client(&out, "curl", &["-sf", "-C", "-", "-o", "resumed", &whole]).bytes();
        assert_eq!(contents(&out.join("resumed")), contents(&file));
    }
    if has("aria2c") {
        client(
            &out,
            "aria2c",
            &["-x4", "-k1M", "--no-conf", "--enable-dht=false", "-o", "split", &whole],
        )
        .bytes();
        assert_eq!(contents(&out.join("split")), contents(&file));
    }
    if has("wget") {
        let names = ["a b", "100%", "q?x=1&y#z", "<b>\"'", "ü/é:x", "-dash", "back\\slash"];
        let folder = lab.folder(&names.map(|name| (name, name)));
        let top = url(&nodes[1], &format!("get/{}/", cmd!(nodes[0], "publish", folder).text()));
        let flags = [
            "-qr",
            "-np",
            "-nH",
            "--cut-dirs=2",
            "--no-iri",
            "--restrict-file-names=nocontrol",
            "-P",
            "tree",
            &top,
        ];
        client(&out, "wget", &flags).bytes();
        for listing in ["tree/index.html", "tree/ü/index.html"] {
            fs::remove_file(out.join(listing)).unwrap();
        }
        assert_eq!(contents(&out.join("tree")), contents(&folder));
    }
}

#[test]
fn pip_installs_from_a_published_folder() {
    if !has("python3") || !has("pip") {
        return;
    }
    let lab = Lab::default();
    let (nodes, wheels) = (lab.ring(1, &HTTP), lab.folder(&[]));
    let package = lab.folder(&[
        ("tiny.py", "ANSWER = 42\n"),
        ("tiny-1.0.dist-info/METADATA", "Metadata-Version: 2.1\nName: tiny\nVersion: 1.0\n"),
        (
            "tiny-1.0.dist-info/WHEEL",
            "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        ),
        ("tiny-1.0.dist-info/RECORD", ""),
    ]);
    let wheel = wheels.join("tiny-1.0-py3-none-any.whl");
    client(
        &package,
        "python3",
        &["-m", "zipfile", "-c", wheel.to_str().unwrap(), "tiny.py", "tiny-1.0.dist-info"],
    )
    .bytes();
    let index = url(&nodes[0], &format!("get/{}/", cmd!(nodes[0], "publish", wheels).text()));
    let flags = [
        "--isolated",
        "install",
        "--disable-pip-version-check",
        "--no-cache-dir",
        "--no-index",
        "--find-links",
        &index,
        "--target",
        "site",
        "tiny",
    ];
    client(&package, "pip", &flags).bytes();
    assert_eq!(contents(&package.join("site/tiny.py")), contents(&package.join("tiny.py")));
}

#[test]
fn a_lost_block_breaks_the_response_or_gives_503() {
    if !has("curl") {
        return;
    }
    let lab = Lab::default();
    let (nodes, file) = (lab.ring(1, &HTTP), lab.file(12 << 20));
    let whole = url(&nodes[0], &format!("get/{}", cmd!(nodes[0], "publish", file).text()));
    let segment = &files_in(&nodes[0].path.join("store/segments"))[0];
    let (mut stored, late) =
        (fs::read(segment).unwrap(), fs::read(&file).unwrap().split_off(10 << 20));
    let at = stored.windows(16).position(|window| window == &late[..16]).unwrap();
    stored[at] ^= 1;
    fs::write(segment, stored).unwrap();
    let broken = client(Path::new("/"), "curl", &["-s", &whole]).output();
    assert!(!broken.status.success() && fs::read(&file).unwrap().starts_with(&broken.stdout));
    assert_eq!(ask(&whole, &["-r", &format!("{}-", 10 << 20)]).0, 503);
    assert_eq!(ask(&url(&nodes[0], &format!("get/{}", "ab".repeat(32))), &[]).0, 404);
}

#[test]
fn outsiders_see_only_what_is_open_and_nobody_sees_a_key() {
    if !has("curl") {
        return;
    }
    let lab = Lab::default();
    let (mut nodes, folder) =
        (lab.ring(1, &[&HTTP[..], &["--private"]].concat()), lab.folder(&[("<i>&", "x")]));
    let content = format!("get/{}/", cmd!(nodes[0], "publish", folder).text());
    let secret_link = cmd!(nodes[0], "publish", folder, "--encrypt", "--name", "diary").text();
    let statuses = |node: &Home, flags: &[&str]| {
        ["", "api/status", "metrics", &content, "healthz"]
            .map(|path| ask(&url(node, path), flags).0)
    };
    assert_eq!(statuses(&nodes[0], &[]), [200; 5]);
    for header in ["Host: rebound.example", "X-Forwarded-For: 192.0.2.1"] {
        assert_eq!(statuses(&nodes[0], &["-H", header]), [403, 403, 403, 403, 200]);
    }
    let body = |path: &str| String::from_utf8(ask(&url(&nodes[0], path), &[]).2).unwrap();
    assert!(body(&content).contains(r#"<a href="%3Ci%3E%26">&lt;i&gt;&amp;</a>"#));
    assert_eq!(
        body("api/status").matches("chordfs:").count(),
        2,
        "only the plain publication has a link, and one to its version"
    );
    assert_eq!(ask(&url(&nodes[0], "get/diary/"), &[]).0, 403);
    assert_eq!(body(&format!("get/{secret_link}/%3Ci%3E%26")), "x");
    nodes[0].kill();
    nodes[0].start(&["--http-open", "metrics,content"]);
    assert_eq!(statuses(&nodes[0], &["-H", "Host: files.example"]), [403, 403, 200, 200, 200]);
}

#[test]
fn a_type_comes_from_the_name_or_else_the_first_bytes_and_is_never_guessed_to_be_a_page() {
    if !has("curl") {
        return;
    }
    let lab = Lab::default();
    let cases = [
        ("clip", "\0\0\0\x18ftypisom\0\0\x02\0isommp41", "video/mp4"),
        ("song", "\0\0\0\x18ftypM4A \0\0\0\0M4A isom", "audio/mp4"),
        ("paper", "%PDF-1.7", "application/pdf"),
        ("README", "BMW", "text/plain; charset=utf-8"),
        ("page", "<!DOCTYPE html><script></script>", "text/plain; charset=utf-8"),
        ("drawing", "<?xml version='1.0'?><svg/>", "text/plain; charset=utf-8"),
        ("noise", "\x01\x02\x03", "application/octet-stream"),
        ("a.m4a", "", "audio/mp4"),
        ("a.mov", "", "video/quicktime"),
        ("A.MOV", "", "video/quicktime"),
    ];
    let nodes = lab.ring(1, &HTTP);
    let id =
        cmd!(nodes[0], "publish", lab.folder(&cases.map(|(name, text, _)| (name, text)))).text();
    for (name, _, kind) in cases {
        let (_, head, _) = ask(&url(&nodes[0], &format!("get/{id}/{name}")), &[]);
        assert!(head.contains(&format!("content-type: {kind}\r")), "{name}: {head}");
    }
    let (_, head, _) = ask(&url(&nodes[0], &format!("get/{id}?page=2")), &[]);
    assert!(head.contains(&format!("location: ./{id}/?page=2")), "{head}");
    let (status, head, _) = ask(&url(&nodes[0], &format!("get/{id}/clip")), &["-X", "OPTIONS"]);
    assert!(
        status == 204 && head.contains("allow-origin: *") && head.contains("allow-headers: *"),
        "{head}"
    );
}

fn connect(node: &Home) -> TcpStream {
    TcpStream::connect(url(node, "").trim_start_matches("http://").trim_end_matches('/'))
        .expect("a connection")
}

#[test]
fn a_player_that_seeks_costs_little_more_than_it_reads() {
    let lab = Lab::default();
    let hosts = lab.ring(1, &["--replicas", "1", "--limit-up", "2M"]);
    let id = cmd!(hosts[0], "publish", lab.file(96 << 20)).text();
    let gateway = lab.join(&hosts[0], &["--quota", "8MiB", HTTP[0], HTTP[1]]);
    hosts[0].wait_for_ring(2);
    for mib in [0, 60, 20, 40] {
        let mut player = connect(&gateway);
        write!(
            player,
            "GET /get/{id} HTTP/1.1\r\nHost: localhost\r\nRange: bytes={}-\r\n\r\n",
            mib << 20
        )
        .unwrap();
        player.read_exact(&mut vec![0; 600_000]).unwrap();
    }
    assert!(hosts[0].count("served_bytes") < 12 << 20, "{}", hosts[0].count("served_bytes"));
}

#[test]
fn idle_visitors_do_not_take_the_descriptors_that_the_store_needs() {
    if !has("prlimit") {
        return;
    }
    let lab = Lab::default();
    let (mut node, file) = (lab.home(), lab.file(2 << 20));
    node.wrapper = ["prlimit", "--nofile=128:128"].map(Into::into).into();
    node.start(&[&HTTP[..], &["--listen", "127.0.0.1:0"]].concat());
    let _visitors: Vec<_> = (0..120).map(|_| connect(&node)).collect();
    let _callers: Vec<_> = (0..120).flat_map(|_| TcpStream::connect(node.addr())).collect();
    node.fetches(&node.publish(&file), &file);
    assert_eq!(node.log().matches("WARN").count(), 0, "{}", node.log());
}
