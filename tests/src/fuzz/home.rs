//! Targets for the files in a home, and for those in a folder that is being published.

use std::{fs, sync::LazyLock};

use chordfs_blockstore::{Block, Lease, Store};
use chordfs_chord::word;
use chordfs_fs_layer::{PublishOptions, Source};
use tempfile::TempDir;

use super::{Raw, lone_host, run};
use crate::{home::SimHome, storage::AMPLE, trees::files_in};

/// Opens a store that has `input` as its only segment, and no index.
pub fn segment(input: &[u8]) {
    let folder = tempfile::tempdir().expect("a scratch folder");
    fs::create_dir(folder.path().join("segments")).expect("a folder");
    fs::write(folder.path().join("segments/00000001.seg"), input).expect("a file");
    if let Ok(store) = Store::open(folder.path(), AMPLE) {
        let block = Block::new("more".into());
        store.put(vec![block.clone().into()], Lease::YEAR).expect("it takes blocks");
        assert_eq!(store.get(block.hash()).ok().flatten(), Some(block));
    }
}

/// Uses `input` as a ledger's item file or lease set file, or as a shard of the catalogue, with a
/// valid checksum. The first byte chooses the file.
pub fn ledger(input: &[u8]) {
    let use_ledger = async {
        let ring = lone_host().await?;
        let home = SimHome::new(&ring, 1, 0).await?;
        let id = home.publish("a", "a".into(), Lease::YEAR).await?;
        let (kind, body) = input.split_first().unwrap_or((&0, &[]));
        let page = |body: &[u8]| {
            [&(body.len() as u32).to_be_bytes()[..], &blake3::hash(body).as_bytes()[..8], body]
                .concat()
        };
        let (kind, bytes) = match kind % 3 {
            0 => ("items", [page(body), page(&[0])].concat()),
            1 => ("editions", word::encode("ledger", &Raw(body)).into()),
            _ => ("shard", word::encode("catalogue", &Raw(body)).into()),
        };
        for path in files_in(home.path())
            .iter()
            .filter(|path| path.extension().is_some_and(|own| own == kind))
        {
            fs::write(path, &bytes)?;
        }
        let _ = home.tend().await;
        let _ = home.publish("a", "b".into(), Lease::YEAR).await;
        let _ = home.release("a", id).await;
        Ok(())
    };
    run(use_ledger);
}

/// Uses `input` as a stat cache, as a `.gitignore` and as the lines of `--exclude-from`.
pub fn pack(input: &[u8]) {
    // The folder is created only once, because the stat cache is not consulted for a file that has
    // only just changed.
    static FOLDER: LazyLock<TempDir> = LazyLock::new(|| {
        let folder = tempfile::tempdir().expect("a scratch folder");
        fs::create_dir_all(folder.path().join("in/a")).expect("a folder");
        fs::write(folder.path().join("in/a/b.c"), [1; 20_000]).expect("a file");
        folder
    });
    let publish = async {
        let (folder, cache) = (FOLDER.path().join("in"), FOLDER.path().join("cache"));
        let mut options = PublishOptions::default();
        let _ = options.pack.exclude_lines(&String::from_utf8_lossy(input));
        fs::write(folder.join(".gitignore"), input)?;
        // Keep the stamp at the start of the old cache, so that the lookup for the file can match
        // and read `input` as its record.
        let old = fs::read(&cache).unwrap_or_default();
        fs::write(&cache, [&old[..old.len().min(16)], input].concat())?;
        (options.pack.honours_gitignore, options.stat_cache) = (true, Some(cache));
        let ring = lone_host().await?;
        let _ = ring.files().publish(Source::Path(folder), options).await;
        Ok(())
    };
    run(publish);
}
