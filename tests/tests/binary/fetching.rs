//! Getting things out, and being told plainly when that cannot be done.

use std::{fs, io::Read};

use chordfs_tests::{
    cmd,
    disks::Disk,
    lab::{Lab, field, until},
    trees::{contents, files_in},
};

#[test]
fn an_existing_target_is_replaced_only_by_force_and_after_success() {
    let lab = Lab::default();
    let (home, file, taken) = (lab.home(), lab.file(1 << 20), lab.file(10));
    let (link, before) = (home.publish(&file), contents(&taken));
    cmd!(home, "get", link, "-o", taken).fails(1, "exists already");
    cmd!(home, "get", link).fails(1, "exists already");
    cmd!(home, "get", "ab".repeat(32), "-o", taken, "--force").fails(3, "has no file or folder");
    cmd!(home, "get", link, "-o", taken.join(""), "--force").fails(2, "names the file to create");
    cmd!(lab.home(), "cat", link).fails(4, "names no member");
    assert_eq!(contents(&taken), before);
    cmd!(home, "get", link, "-o", taken, "--force").bytes();
    assert_eq!(contents(&taken), contents(&file));
}

#[test]
fn each_kind_of_refusal_has_its_exit_code() {
    let lab = Lab::default();
    let (mut public, private) = (lab.ring(1, &[]), lab.ring(1, &["--private"]));
    let (stranger, file) = (lab.home(), lab.file(1000));
    let published = cmd!(public[0], "publish", file).json();
    let (id, link, peer) = (field(&published, "id"), field(&published, "link"), public[0].addr());
    stranger.fetches(&format!(" {}\r\n", link.to_uppercase()), &file);
    assert_eq!(
        cmd!(private[0], "cat", format!("{}\n", id.to_uppercase()), "--peer", peer).bytes().len(),
        1000
    );

    cmd!(stranger, "get", link[..link.len() - 3]).fails(2, "cut short or mistyped");
    cmd!(stranger, "get", id[..60]).fails(2, "cut short or mistyped");
    cmd!(stranger, "join", public[0].invite()[..40]).fails(2, "cut short or mistyped");
    cmd!(stranger, "join", link).fails(2, "not a chordfs invite");
    cmd!(stranger, "get", public[0].invite()).fails(2, "an invite, which is for joining");
    cmd!(public[0], "cat", "ab".repeat(32)).fails(3, "has no file or folder");
    cmd!(public[0], "cat", format!("{id}/inside")).fails(3, "no path /inside");
    cmd!(public[0], "cat", "unheard-of").fails(3, "no name");
    cmd!(stranger, "publish", file, "--peer", peer).fails(5, "not one of its members");
    cmd!(private[0], "publish", file, "--peer", peer).fails(5, "not one of its members");
    cmd!(stranger, "search", "word", "--peer", peer).fails(5, "not one of its members");
    cmd!(stranger, "cat", private[0].publish(&file)).fails(5, "not one of its members");
    public[0].kill();
    cmd!(stranger, "cat", link).fails(4, "connection refused");
}

#[test]
fn a_killed_download_leaves_no_file_and_resumes() {
    let lab = Lab::default();
    let (mut nodes, file, folder) =
        (lab.ring(1, &["--limit-up", "2MiB"]), lab.file(24 << 20), lab.folder(&[]));
    let (link, copy, stranger) = (nodes[0].publish(&file), folder.join("copy"), lab.home());
    let download = cmd!(stranger, "get", link, "-o", copy).spawn();
    let written = |path: &std::path::PathBuf| {
        fs::metadata(path).map_or(0, |status| std::os::unix::fs::MetadataExt::blocks(&status) * 512)
    };
    until("some has been written", || files_in(&folder).iter().map(written).sum::<u64>() > 2 << 20);
    drop(download);
    assert!(!copy.exists());
    nodes[0].kill();
    nodes[0].start(&["--limit-up", "off"]);
    let resumed = cmd!(stranger, "get", link, "-o", copy).json();
    assert!(resumed["fetched_bytes"].as_u64().unwrap() < 23 << 20, "{resumed}");
    assert_eq!((contents(&copy), files_in(&folder).len()), (contents(&file), 1));
}

#[test]
fn transfers_slower_than_any_timeout_finish_and_the_ring_holds() {
    let lab = Lab::default();
    let (nodes, file) =
        (lab.ring(1, &["--limit-up", "32KiB", "--limit-down", "32KiB"]), lab.file(600 << 10));
    let (link, neighbour) = (nodes[0].publish(&lab.file(600 << 10)), lab.join(&nodes[0], &[]));
    std::thread::scope(|scope| {
        let upload =
            scope.spawn(|| assert_eq!(cmd!(neighbour, "publish", file).json()["copies"], 2));
        assert_eq!(cmd!(lab.home(), "cat", link).bytes().len(), 600 << 10);
        while !upload.is_finished() {
            assert_eq!(cmd!(neighbour, "ring").json()["members"].as_array().unwrap().len(), 2);
            std::thread::sleep(std::time::Duration::from_secs(1));
        }
    });
}

#[test]
fn a_full_disk_is_named_and_the_download_resumes_once_there_is_room() {
    let lab = Lab::default();
    let Some(disk) = Disk::small(&lab, "12m") else { return };
    let (nodes, home, file) = (lab.ring(1, &["--limit-up", "2M"]), lab.home(), lab.file(8 << 20));
    let (link, copy, clutter) =
        (nodes[0].publish(&file), disk.path.join("copy"), disk.path.join("clutter"));
    let mut get = cmd!(home, "get", link, "-o", copy).spawn();
    until("it has started to write", || {
        rustix::fs::statvfs(&disk.path).is_ok_and(|disk| disk.f_bfree + 64 < disk.f_blocks)
    });
    assert!(fs::write(&clutter, vec![1; 12 << 20]).is_err() && !get.succeeds());
    let said = std::io::read_to_string(get.0.stderr.take().unwrap()).unwrap();
    assert!(said.contains("copy: No space left"), "{said}");
    fs::remove_file(clutter).unwrap();
    let resumed = cmd!(home, "get", link, "-o", copy).json();
    assert!(resumed["fetched_bytes"].as_u64().unwrap() < 8 << 20, "{resumed}");
    assert_eq!(contents(&copy), contents(&file));
}

#[test]
fn on_a_disk_that_ignores_case_a_clash_is_reported_and_overwrites_nothing() {
    let lab = Lab::default();
    let Some(disk) = Disk::exfat(&lab) else { return };
    let (home, copy) = (lab.home(), disk.path.join("copy"));
    cmd!(home, "get", home.publish(&lab.folder(&[("A.txt", "old")])), "-o", copy).bytes();
    for clashing in [["A.txt", "a.txt"], ["D/x", "d/y"], ["D", "d/y"]] {
        let link = home.publish(&lab.folder(&clashing.map(|path| (path, path))));
        cmd!(home, "get", link, "-o", copy, "--force").fails(1, "ignores case");
        assert_eq!(files_in(&disk.path), [copy.join("A.txt")]);
        assert_eq!(fs::read(copy.join("A.txt")).unwrap(), b"old");
    }
}

#[test]
fn cat_into_a_closed_pipe_ends_quietly() {
    let lab = Lab::default();
    let home = lab.home();
    let mut cat = cmd!(home, "cat", home.publish(&lab.file(8 << 20))).spawn();
    cat.0.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
    assert!(cat.succeeds());
    assert_eq!(std::io::read_to_string(cat.0.stderr.take().unwrap()).unwrap(), "");
}
