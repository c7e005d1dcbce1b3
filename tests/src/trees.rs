//! Making folders to publish, and comparing them.

use std::{
    collections::BTreeMap,
    ffi::{OsStr, OsString},
    fs, io,
    os::unix::{
        ffi::OsStrExt,
        fs::{PermissionsExt, symlink},
    },
    path::{Path, PathBuf},
};

use chordfs_blockstore::BlockHash;

/// All that a round trip must keep.
#[derive(Debug, PartialEq)]
pub enum Contents {
    /// A hash of the bytes, and whether the owner can run it.
    File(BlockHash, bool),
    /// What is in it.
    Folder(BTreeMap<OsString, Contents>),
    /// Where it leads.
    Symlink(PathBuf),
}

/// What is at `path`, if all of it can be read.
pub fn try_contents(path: &Path) -> io::Result<Contents> {
    let status = path.symlink_metadata()?;
    if status.is_symlink() {
        return fs::read_link(path).map(Contents::Symlink);
    }
    if status.is_file() {
        return Ok(Contents::File(
            BlockHash::of(&fs::read(path)?),
            status.permissions().mode() & 0o100 != 0,
        ));
    }
    let entry = |entry: io::Result<fs::DirEntry>| {
        entry.and_then(|entry| Ok((entry.file_name(), try_contents(&entry.path())?)))
    };
    fs::read_dir(path)?.map(entry).collect::<io::Result<_>>().map(Contents::Folder)
}

/// What is at `path`.
#[track_caller]
pub fn contents(path: &Path) -> Contents {
    try_contents(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

/// Every file beneath `folder`.
pub fn files_in(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    paths
        .flat_map(|path| {
            if path.is_dir() {
                files_in(&path)
            } else {
                Vec::from_iter(path.is_file().then_some(path))
            }
        })
        .collect()
}

/// Makes a random folder of up to `depth` levels, with any bytes in its names.
pub fn grow_tree(folder: &Path, rng: &mut fastrand::Rng, depth: u8) -> io::Result<()> {
    fs::create_dir(folder)?;
    let entries = if depth == 1 && rng.u8(..4) == 0 { 700 } else { rng.usize(..8) };
    for number in 0..entries {
        let noise = (0..rng.usize(..40)).map(|_| rng.u8(1..)).filter(|byte| *byte != b'/');
        let name: Vec<_> = noise.chain(format!("-{number}").bytes()).collect();
        let path = folder.join(OsStr::from_bytes(&name));
        match rng.u8(..6) {
            0 => symlink(OsStr::from_bytes(&name[rng.usize(..name.len())..]), path)?,
            1 | 2 if depth > 1 => grow_tree(&path, rng, depth - 1)?,
            _ => {
                let most = if entries < 8 { [1, 1000, 2 << 20][rng.usize(..3)] } else { 100 };
                let mut bytes = vec![0; rng.usize(..most)];
                rng.fill(&mut bytes);
                fs::write(&path, bytes)?;
                fs::set_permissions(
                    path,
                    PermissionsExt::from_mode(if rng.bool() { 0o755 } else { 0o644 }),
                )?;
            }
        }
    }
    Ok(())
}

/// Makes `top` a folder of `count` files of 100 to 10,000 bytes, a hundred to a folder.
pub fn small_files(top: PathBuf, count: usize) -> std::io::Result<PathBuf> {
    let mut rng = fastrand::Rng::with_seed(1);
    for number in 0..count {
        let (folder, mut bytes) =
            (top.join(format!("d{}", number / 100)), vec![0; rng.usize(100..=10_000)]);
        rng.fill(&mut bytes);
        fs::create_dir_all(&folder)?;
        fs::write(folder.join(format!("f{number}")), bytes)?;
    }
    Ok(top)
}
