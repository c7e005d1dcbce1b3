//! Fetching and publishing what has hardly changed, beside rsync.

use std::{
    ffi::OsStr,
    fs,
    path::Path,
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use chordfs_tests::{
    cmd,
    lab::{Home, Lab, field},
    trees::small_files,
};

use crate::{
    measure::{MIB, discard_copy, median, memory, row, timed, watched},
    peers::rsync,
    scale::busy_seconds,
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

/// What a watched folder costs its node, and how soon a change reaches a mirror's folder.
pub fn watched_folder() -> Result<()> {
    const IDLE: Duration = Duration::from_secs(120);
    let lab = Lab::default();
    let (mut nodes, folder, copy) =
        (lab.ring(2, &[]), small_files(lab.path(), 100_000)?, lab.path());
    let idle = |node: &mut Home| -> Result<[f64; 2]> {
        sleep(IDLE / 4);
        let before = busy_seconds(node)?;
        sleep(IDLE);
        Ok([
            (busy_seconds(node)? - before) / IDLE.as_secs_f64() * 100.0,
            memory(node.node(), "VmRSS")?,
        ])
    };
    let link = field(&cmd!(nodes[0], "publish", folder, "--name", "w", "--times").json(), "link");
    cmd!(nodes[1], "mirror", link, "--to", copy).bytes();
    let unwatched = memory(nodes[0].node(), "VmRSS")?;
    cmd!(nodes[0], "publish", folder, "--name", "w", "--watch").bytes();
    let mut times = Vec::new();
    for text in ["1", "2", "3"] {
        sleep(IDLE / 8);
        fs::write(folder.join("news"), text)?;
        let start = Instant::now();
        while !fs::read(copy.join("news")).is_ok_and(|own| own == text.as_bytes()) {
            ensure!(start.elapsed() < IDLE * 5, "the change does not arrive");
            sleep(Duration::from_millis(50));
        }
        times.push(start.elapsed().as_secs_f64());
    }
    let seconds = median(times);
    row(
        "one changed file of 100,000 in a watched folder reaches a mirror's folder",
        format!("{seconds:.1} s"),
        "≤ 15 s",
        seconds <= 15.0,
    );
    let [percent, resident] = idle(&mut nodes[0])?;
    let measured = format!(
        "{percent:.2}% of a core, and {:.0} MiB more than before the watch",
        resident - unwatched
    );
    row(
        "the node of that folder, idle afterwards",
        measured,
        "< 1%, ≤ 64 MiB more",
        percent < 1.0 && resident - unwatched <= 64.0,
    );
    Ok(())
}
