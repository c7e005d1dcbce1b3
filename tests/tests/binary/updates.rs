//! Moving only what is new: reuse and repeats in `get`, and unchanged files in `publish`.

use std::{
    fs,
    os::unix::fs::{FileExt, symlink},
    path::Path,
    time::Duration,
};

use chordfs_tests::{
    cmd,
    lab::{Home, Lab, field, own_loopback},
    trees::contents,
};
use serde_json::Value;

const MIB: u64 = 1 << 20;

fn insert(file: &Path, at: usize) {
    let mut bytes = fs::read(file).expect("a file");
    bytes.splice(at..at, *b"inserted");
    fs::write(file, bytes).expect("room");
}

fn number(object: &Value, name: &str) -> u64 {
    object[name].as_u64().expect("a number")
}

#[test]
fn a_new_version_is_made_of_the_old_one_wherever_its_chunks_have_moved() {
    let lab = Lab::default();
    let host = lab.ring(1, &[]).remove(0);
    for flags in [&["--name", "plain"][..], &["--name", "secret", "--encrypt"]] {
        let (folder, reader, copy) = (lab.folder(&[("old/small", "text")]), lab.home(), lab.path());
        fs::rename(lab.file(16 * MIB), folder.join("old/large")).unwrap();
        let publish = || {
            let mut run = cmd!(host, "publish", folder);
            run.0.args(flags);
            field(&run.json(), "link")
        };
        cmd!(reader, "get", publish(), "-o", copy).bytes();
        fs::rename(folder.join("old"), folder.join("new")).unwrap();
        insert(&folder.join("new/large"), 1000);
        let (link, other) = (publish(), lab.path());
        // The user has changed the old copy too.
        fs::File::options()
            .write(true)
            .open(copy.join("old/large"))
            .unwrap()
            .write_all_at(b"mine", 9 * MIB)
            .unwrap();

        let beside = cmd!(reader, "get", link, "-o", other, "--reuse", copy).json();
        let in_place = cmd!(reader, "get", link, "-o", copy, "--force").json();
        for (got, path) in [(beside, &other), (in_place, &copy)] {
            assert!(contents(path) == contents(&folder));
            assert!((1..6 * MIB).contains(&number(&got, "fetched_bytes")), "{got}");
            assert_eq!(
                number(&got, "fetched_bytes") + number(&got, "reused_bytes"),
                number(&got, "bytes")
            );
        }
        // With no memory of the version, chunks are still found where they belong.
        assert_eq!(cmd!(lab.home(), "get", link, "-o", copy, "--force").json()["fetched_bytes"], 0);
    }
}

#[test]
fn what_cannot_be_reused_is_named_or_passed_over() {
    let lab = Lab::default();
    let (home, file, odd) = (lab.home(), lab.file(MIB), lab.folder(&[]));
    let id = cmd!(home, "publish", file).text();
    cmd!(home, "get", id, "-o", lab.path(), "--reuse", "nowhere").fails(1, "nowhere");
    cmd!(home, "get", id, "-o", lab.path(), "--reuse", "/dev/zero")
        .fails(1, "neither a file nor a folder");
    // A publisher could otherwise test guesses at any file, by a symlink in one version.
    symlink(&file, odd.join("link")).unwrap();
    symlink(&odd, odd.join("circle")).unwrap();
    let fifo = rustix::fs::FileType::Fifo;
    rustix::fs::mknodat(rustix::fs::CWD, odd.join("fifo"), fifo, 0o600.into(), 0).unwrap();
    assert_eq!(cmd!(home, "get", id, "-o", lab.path(), "--reuse", odd).json()["reused_bytes"], 0);
}

#[test]
fn a_block_that_repeats_is_fetched_once() {
    let lab = Lab::default();
    let (host, folder, copy) = (lab.ring(1, &[]).remove(0), lab.folder(&[]), lab.path());
    let files = [3 * MIB, 5000, 5001].map(|len| lab.file(len));
    for place in ["a", "b", "c/d/e"] {
        fs::create_dir_all(folder.join(place)).unwrap();
        for (name, file) in ["x", "y", "z", "again"].iter().zip(files.iter().cycle()) {
            fs::copy(file, folder.join(place).join(name)).unwrap();
        }
    }
    let published = cmd!(host, "publish", folder).json();
    let got = cmd!(lab.home(), "get", field(&published, "link"), "-o", copy).json();
    assert!(contents(&copy) == contents(&folder));
    assert_eq!(got["fetched_bytes"], 3 * MIB + 10_001);
    assert!(host.count("served_bytes") < number(&published, "new_bytes") + 5000);
}

/// Publishes `path`, and returns its id and how many bytes the command has read from anywhere.
fn publish_counting(home: &mut Home, path: &Path, flags: &[&str]) -> (String, u64) {
    // The shell's counts include those of the children that it has waited for.
    home.wrapper = ["sh", "-c", r#""$@" && grep rchar /proc/$$/io"#, "sh"].map(Into::into).into();
    let mut run = cmd!(home, "publish", path);
    run.0.args(flags);
    let printed = run.text();
    home.wrapper.clear();
    let (id, read) = printed.split_once("\nrchar: ").expect("two lines");
    (id.into(), read.parse().expect("a count"))
}

#[test]
fn an_unchanged_file_is_not_read_again_and_no_change_goes_unnoticed() {
    let lab = Lab::default();
    let (mut home, folder) = (lab.ring(1, &[]).remove(0), lab.folder(&[]));
    for name in ["a", "b"] {
        fs::rename(lab.file(8 * MIB), folder.join(name)).unwrap();
    }
    // A file that has only just changed is not remembered.
    let settle = || std::thread::sleep(Duration::from_millis(100));
    settle();
    let (id, _) = publish_counting(&mut home, &folder, &[]);
    for (flags, is_read) in [
        (&[][..], false),
        (&["--reread"], true),
        (&["--checksums"], true),
        (&["--checksums"], false),
    ] {
        let (again, read) = publish_counting(&mut home, &folder, flags);
        assert_eq!((&again, read > 8 * MIB), (&id, is_read), "{flags:?}");
    }

    let file = fs::File::options().write(true).open(folder.join("a")).unwrap();
    let modified = file.metadata().unwrap().modified().unwrap();
    for round in 0..10 {
        file.write_all_at(&[round], 5).and_then(|()| file.set_modified(modified)).unwrap();
        if round % 2 == 0 {
            settle();
        }
        assert_eq!(cmd!(home, "publish", folder).text(), cmd!(home, "hash", folder).text());
    }
    settle();
    let id = cmd!(home, "publish", folder).text();
    let encrypted = cmd!(home, "publish", folder, "--encrypt").json();
    assert!(number(&encrypted, "new_bytes") > 16 * MIB);

    let is_plain = |entry: &fs::DirEntry| entry.file_name().to_string_lossy().starts_with("plain");
    let cache =
        fs::read_dir(home.path.join("cache")).unwrap().flatten().find(is_plain).unwrap().path();
    for at in [3, 16, 20, 40] {
        let mut bytes = fs::read(&cache).unwrap();
        bytes[at] ^= 1;
        fs::write(&cache, bytes).unwrap();
        assert_eq!(cmd!(home, "publish", folder).text(), id);
    }

    home.kill();
    fs::remove_dir_all(home.path.join("store")).unwrap();
    home.start(&["--listen", &own_loopback()]);
    let again = cmd!(home, "publish", folder).json();
    assert!(again["id"] == id && number(&again, "new_bytes") > 16 * MIB, "{again}");
    home.fetches(&id, &folder);
}
