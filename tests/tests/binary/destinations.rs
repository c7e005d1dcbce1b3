//! What is fetched, against what is there already. Nothing is lost that was not plainly meant.

use std::{
    collections::BTreeMap,
    fs, io,
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
};

use chordfs_tests::{
    cmd,
    disks::{Disk, sh},
    lab::{Home, Lab, NOBODY, field, is_root},
    trees::contents,
};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fetched {
    File,
    Folder,
    Symlink,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum There {
    Nothing,
    /// A file, or a symlink to one or to nothing.
    File,
    Folder,
    LinkToFolder,
    /// A folder that root can remove, and others cannot.
    RootsFolder,
    /// A file that only root can replace.
    RootsFile,
    /// A folder that nobody can remove, and that takes new files.
    LockedFolder,
    /// What no download takes the place of.
    Special,
}

#[derive(Debug, PartialEq)]
enum Outcome {
    Refused,
    AtPath,
    Inside,
}

/// Each script makes `there`. `$USER` stands for whoever fetches.
const THERE: [(There, &str); 19] = [
    (There::Nothing, ":"),
    (There::File, "echo old > there; chown $USER there"),
    (There::File, "echo old > there; chown $USER there; chmod 400 there"),
    (There::File, "echo old > there; chown $USER there; ln there twin"),
    (There::File, "echo old > there; chmod 600 there"),
    (There::File, "echo old > real; ln -s real there"),
    (There::File, "ln -s nowhere there"),
    (There::Folder, "mkdir there; chown $USER there"),
    (There::Folder, "mkdir there; echo mine > there/thesis; chown -R $USER there; chmod 700 there"),
    (
        There::Folder,
        "mkdir -p there/in; echo mine > there/in/a; chown -R $USER there; chmod 500 there/in",
    ),
    (There::LinkToFolder, "mkdir real; echo mine > real/a; chown -R $USER real; ln -s real there"),
    (There::RootsFolder, "mkdir -p there/in; echo mine > there/in/a; chown $USER there"),
    (There::RootsFile, "echo old > there; chown 0 .; chmod 1777 ."),
    (
        There::LockedFolder,
        "mkdir -p there/in; chown -R $USER there; mount -t tmpfs x there/in; echo a > there/in/a",
    ),
    (There::LockedFolder, "mkdir there; mount -t tmpfs x there; echo mine > there/a"),
    (There::Special, "mkfifo there"),
    (There::Special, "mknod there c 1 3"),
    (There::Special, "mknod real b 7 0; ln -s real there"),
    (There::Special, "echo a > real; echo b > there; mount --bind real there"),
];

fn expected(fetched: Fetched, there: There, force: bool, is_root: bool) -> Outcome {
    match there {
        There::Nothing => Outcome::AtPath,
        There::Folder | There::LinkToFolder | There::RootsFolder | There::LockedFolder
            if fetched != Fetched::Folder =>
        {
            Outcome::Inside
        }
        There::File | There::Folder | There::LinkToFolder if force => Outcome::AtPath,
        There::RootsFolder | There::RootsFile if force && is_root => Outcome::AtPath,
        _ => Outcome::Refused,
    }
}

/// The mode, owner and bytes of everything beneath a folder.
type Snapshot = BTreeMap<PathBuf, (u32, u32, Vec<u8>)>;

fn snapshot(folder: &Path) -> io::Result<Snapshot> {
    let mut all = BTreeMap::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let status = path.symlink_metadata()?;
        let bytes = if status.is_file() { fs::read(&path)? } else { Vec::new() };
        if status.is_dir() {
            all.extend(snapshot(&path)?);
        }
        all.insert(path, (status.mode(), status.uid(), bytes));
    }
    Ok(all)
}

#[test]
fn no_cell_of_the_table_loses_anything() {
    let (lab, true) = (Lab::default(), is_root()) else { return };
    let (nodes, source) = (lab.ring(1, &[]), lab.folder(&[("file", "new"), ("folder/a", "new")]));
    sh(&source, "ln -s /elsewhere symlink");
    let link = nodes[0].publish(&source);
    let kinds =
        [(Fetched::File, "file"), (Fetched::Folder, "folder"), (Fetched::Symlink, "symlink")];
    for (user, home) in [(0, lab.home()), (NOBODY, lab.home_of_nobody())] {
        for ((there, script), (fetched, name), force) in THERE.iter().flat_map(|there| {
            kinds.iter().flat_map(move |kind| [false, true].map(|force| (*there, *kind, force)))
        }) {
            let (work, cell) = (
                lab.folder(&[]),
                format!("{fetched:?} onto `{script}`, force {force}, user {user}"),
            );
            let path = work.join("there");
            let _mounts = [path.join("in"), path.clone()].map(Disk::at);
            sh(&work, &format!("USER={user}; chown $USER .; {script}"));
            let mut before = snapshot(&work).unwrap();
            let mut get = cmd!(home, "get", format!("{link}/{name}"), "-o", path);
            get.0.args(force.then_some("--force"));
            let (done, outcome) = (get.output(), expected(fetched, there, force, user == 0));
            assert_eq!(
                done.status.code(),
                Some((outcome == Outcome::Refused).into()),
                "{cell}: {done:?}"
            );

            let mut after = snapshot(&work).unwrap();
            if outcome != Outcome::Refused {
                let made = if outcome == Outcome::Inside {
                    path.canonicalize().unwrap().join(name)
                } else {
                    path.clone()
                };
                assert_eq!(contents(&made), contents(&source.join(name)), "{cell}");
                if let Some((mode, ..)) = before.get(&made).filter(|(mode, ..)| mode & 0o077 == 0) {
                    assert!(
                        fetched == Fetched::Symlink || after[&made].0 & 0o077 == mode & 0o077,
                        "{cell}"
                    );
                }
                for all in [&mut before, &mut after] {
                    all.retain(|other, _| !other.starts_with(&made));
                }
            }
            assert_eq!(after, before, "{cell}");
        }
    }
}

#[test]
fn what_replaces_keeps_the_protection_of_what_was_there() {
    let (lab, true) = (Lab::default(), is_root()) else { return };
    let (home, work) = (lab.home(), lab.folder(&[("old/key", "old"), ("old/same", "same")]));
    let link = home.publish(&lab.folder(&[("key", "new"), ("same", "same"), ("sub/added", "")]));
    sh(&work, "chown -R 7:8 old; chmod 2750 old; chmod 4640 old/key; touch -d 2020-01-01 old/same");
    rustix::fs::setxattr(
        work.join("old/key"),
        "user.note",
        b"kept",
        rustix::fs::XattrFlags::empty(),
    )
    .ok();
    let note = || rustix::fs::getxattr(work.join("old/key"), "user.note", &mut [0u8; 8][..]).ok();
    let note_before = note();
    cmd!(home, "get", link, "-o", work.join("old"), "--force").bytes();
    assert_eq!(
        sh(&work, "stat -c '%a %u:%g' old old/key; stat -c %g old/sub/added"),
        "2750 7:8\n640 7:8\n8"
    );
    assert_eq!((sh(&work, "date -r old/same +%Y"), note()), ("2020".into(), note_before));
}

#[test]
fn a_folder_that_was_not_named_exactly_is_replaced_only_by_another_version_of_itself() {
    let lab = Lab::default();
    let (home, work) = (
        lab.home(),
        lab.folder(&[("docs/thesis", "mine"), ("docs/manual", "old"), ("docs-file", "mine")]),
    );
    let source = lab.folder(&[("docs/manual", "new"), ("docs-file/docs", "a file")]);
    let (link, docs, before) = (home.publish(&source), work.join("docs"), contents(&work));
    let folder = format!("{link}/docs");
    cmd!(home, "get", folder, "--into", work, "--force").fails(1, "little in common");
    cmd!(home, "get", folder, "-o", docs.join(""), "--force").fails(1, "little in common");
    cmd!(home, "get", folder, "-o", work.join("."), "--force").fails(1, "little in common");
    cmd!(home, "get", format!("{link}/docs-file/docs"), "-o", work, "--force")
        .fails(1, "it is a folder");
    cmd!(home, "get", format!("{link}/docs-file"), "--into", work, "--force")
        .fails(1, "is not a folder");
    cmd!(home, "get", folder, "-o", home.path, "--force").fails(1, "holds the chordfs home");
    cmd!(home, "get", folder, "-o", home.path.join("ring.key"), "--force")
        .fails(1, "part of the chordfs home");
    let mut over_own_home = cmd!(home, "get", folder, "-o", work, "--force");
    over_own_home.0.env("HOME", &work);
    over_own_home.fails(1, "your home folder");
    assert_eq!(contents(&work), before);

    fs::remove_file(docs.join("thesis")).unwrap();
    cmd!(home, "get", folder, "--into", work, "--force").bytes();
    assert_eq!(contents(&docs), contents(&source.join("docs")));
    let made = field(&cmd!(home, "get", folder, "--into", work.join("new/deep")).json(), "path");
    assert_eq!(Path::new(&made), work.join("new/deep/docs"));
}

#[test]
fn an_earlier_download_is_replaced_though_every_name_has_changed() {
    let lab = Lab::default();
    let Some(disk) = Disk::ext4(&lab) else { return };
    let home = lab.home();
    for source in ["app-1", "app-2"].map(|name| lab.folder(&[(name, "")])) {
        cmd!(home, "publish", source, "--name", "nightly").bytes();
        cmd!(home, "get", "nightly", "--into", disk.path, "--force").bytes();
        assert_eq!(contents(&disk.path.join("nightly")), contents(&source));
    }
}

#[test]
fn an_immutable_file_stops_a_replacement_before_it_starts() {
    let (lab, true) = (Lab::default(), is_root()) else { return };
    let Some(disk) = Disk::ext4(&lab) else { return };
    let (home, old) = (lab.home(), disk.path.join("old"));
    sh(&disk.path, "mkdir old; echo a > old/a; echo b > old/b; chattr +i old/b");
    let (link, before) = (home.publish(&lab.folder(&[("a", "new")])), contents(&disk.path));
    cmd!(home, "get", link, "-o", old, "--force").fails(1, "old/b is immutable");
    assert_eq!(contents(&disk.path), before);
}

#[test]
fn a_folder_in_an_overlays_lower_layer_is_replaced() {
    let (lab, true) = (Lab::default(), is_root()) else { return };
    let Some(disk) = Disk::overlay(&lab, &lab.folder(&[("app/lib/old", "old")])) else { return };
    let (home, source) = (lab.home(), lab.folder(&[("lib/new", "new")]));
    cmd!(home, "get", home.publish(&source), "-o", disk.path.join("app"), "--force").bytes();
    assert_eq!(contents(&disk.path), contents(&lab.folder(&[("app/lib/new", "new")])));
}

#[test]
fn root_leaves_a_home_to_its_owner() {
    let (lab, true) = (Lab::default(), is_root()) else { return };
    let (mut owner, file) = (lab.home_of_nobody(), lab.file(100));
    let mut root: Home = lab.home();
    root.path.clone_from(&owner.path);
    for command in ["status", "gc", "fsck"] {
        cmd!(root, command).bytes();
    }
    cmd!(root, "publish", file).fails(1, "sudo -u");
    owner.start(&["--listen", &chordfs_tests::lab::own_loopback()]);
    fs::set_permissions(&file, PermissionsExt::from_mode(0o600)).unwrap();
    cmd!(root, "publish", file, "--name", "app").bytes();
    root.fetches("app", &file);
    assert_eq!(sh(&owner.path, "find . -user root"), "");
}
