//! Fetching and publishing what has hardly changed, beside rsync.

use std::{ffi::OsStr, fs, path::Path};

use anyhow::{Result, ensure};
use chordfs_tests::{
    cmd,
    lab::{Lab, field},
};

use crate::{
    measure::{MIB, discard_copy, row, timed, watched},
    peers::rsync,
};

fn insert(file: &Path) -> Result<()> {
    let mut bytes = fs::read(file)?;
    bytes.splice(1 << 20..1 << 20, *b"inserted");
    Ok(fs::write(file, bytes)?)
}

pub fn fetching() -> Result<()> {
    let lab = Lab::default();
    let hosts = lab.ring(3, &[]);
    let served = || hosts.iter().map(|host| host.count("served_bytes") as f64).sum::<f64>();
    let update = |work: &str,
                  source: &Path,
                  flags: &[&str],
                  change: &dyn Fn() -> Result<()>,
                  in_place: bool| {
        let publish = || {
            let mut run = cmd!(hosts[0], "publish", source, "--name", "image");
            run.0.args(flags);
            field(&run.json(), "link")
        };
        let (reader, old, mirror) = (lab.home(), lab.path(), lab.path());
        cmd!(reader, "get", publish(), "-o", old).bytes();
        rsync(source, &mirror)?;
        change()?;
        let (link, before) = (publish(), served());
        let copy = if in_place { old.clone() } else { lab.path() };
        let mut get = cmd!(reader, "get", link, "-o", copy);
        get.0.args(if in_place {
            vec![OsStr::new("--force")]
        } else {
            vec!["--reuse".as_ref(), old.as_ref()]
        });
        get.bytes();
        let fetched = (served() - before) / MIB;
        let measured = format!("{fetched:.2} MiB (rsync {:.2} MiB)", rsync(source, &mirror)? / MIB);
        row(work, measured, "< 3 MiB", fetched < 3.0);
        discard_copy(&reader, &copy, source)
    };
    let file = lab.file(64 << 20);
    update("`get --force` after an 8-byte insert in 64 MiB", &file, &[], &|| insert(&file), true)?;
    update("the same with `--reuse`", &file, &[], &|| insert(&file), false)?;
    update("the same for an encrypted name", &file, &["--encrypt"], &|| insert(&file), true)?;
    let folder = lab.folder(&[("old/notes", "")]);
    for name in ["a", "b", "c", "old/d"] {
        fs::rename(lab.file(16 << 20), folder.join(name))?;
    }
    let change = || {
        fs::rename(folder.join("old"), folder.join("new"))?;
        insert(&folder.join("b"))
    };
    update("the same for a folder in which 16 MiB have also moved", &folder, &[], &change, true)
}

pub fn publishing() -> Result<()> {
    let lab = Lab::default();
    let (hosts, folder, mirror) = (lab.ring(1, &[]), lab.folder(&[]), lab.path());
    for number in 0..2560 {
        fs::rename(lab.file(4 << 20), folder.join(number.to_string()))?;
    }
    rustix::fs::sync();
    let (id, first, _) = watched(cmd!(hosts[0], "publish", folder))?;
    let (same, again, peak) = watched(cmd!(hosts[0], "publish", folder))?;
    ensure!(same == id, "the id has changed");
    let [copied, compared] = [(); 2].map(|()| timed(|| rsync(&folder, &mirror)));
    let (percent, of_rsync) = (again / first * 100.0, compared.1 / copied.1 * 100.0);
    copied.0.and(compared.0)?;
    let measured = format!(
        "{again:.2} s, {percent:.1}% of the first time, in {peak:.0} MiB (rsync {of_rsync:.1}%)"
    );
    row(
        "publish an unchanged folder of 10 GiB in 2,560 files again",
        measured,
        "≤ 5%",
        percent <= 5.0,
    );
    Ok(())
}
