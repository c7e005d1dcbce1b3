//! The least that publishing must do, with nothing around it.

use std::{
    fs::{self, File},
    hint::black_box,
    io::{self, BufWriter, Read, Write},
    path::Path,
    sync::mpsc::{Receiver, SyncSender, channel, sync_channel},
    thread,
};

use anyhow::{Result, anyhow, ensure};
use chordfs_blockstore::BlockHash;
use chordfs_fs_layer::Cutter;
use chordfs_platform::fs::DirectBuffer;
use sha2::{Digest, Sha256};

const READ_LEN: usize = 2 << 20;
const BUFFERS: usize = 6;

/// Reads `source` once, cuts it, and computes the hash of each block and both checksums of the whole. It
/// writes the bytes to `copy` past the page cache, and syncs them once. SHA-256 and the writing have a
/// thread each.
pub fn publish(source: &Path, copy: &Path) -> Result<()> {
    let (source, copy) = (File::open(source)?, File::create(copy)?);
    let ((to_sum, summing), (to_write, writing), (to_reuse, free)) =
        (sync_channel(BUFFERS), sync_channel(BUFFERS), channel());
    (0..BUFFERS).try_for_each(|_| to_reuse.send(Vec::with_capacity(2 * READ_LEN)))?;
    let summer = thread::spawn(move || {
        let mut sum = Sha256::new();
        for Stretch { buffer, kept } in summing {
            sum.update(&buffer[kept..]);
            drop(to_write.send(Stretch { buffer, kept }));
        }
        black_box(sum.finalize());
    });
    let writer = thread::spawn(move || {
        let (mut direct, mut offset) = (DirectBuffer::default(), 0);
        for Stretch { buffer, kept } in writing {
            direct.fill(offset, &[&buffer[kept..]])?;
            offset += direct.bytes().len() as u64;
            drop(to_reuse.send(buffer));
            direct.write_to(&copy)?;
        }
        copy.sync_data().map(|()| offset)
    });
    let hashed = cut_and_hash(&source, &free, to_sum)?;
    let written: io::Result<u64> =
        summer.join().and(writer.join()).map_err(|_| anyhow!("a thread panicked"))?;
    ensure!([hashed, written?] == [source.metadata()?.len(); 2], "the floor has skipped bytes");
    Ok(())
}

/// The same for a folder of folders of small files, which need no cutting. Each core takes every other
/// folder, and writes one file in `copy`.
pub fn publish_small_files(source: &Path, copy: &Path) -> Result<()> {
    fs::create_dir(copy)?;
    let folders = fs::read_dir(source)?.collect::<io::Result<Vec<_>>>()?;
    let half = |core: usize| {
        let mut out =
            BufWriter::with_capacity(READ_LEN, File::create(copy.join(core.to_string()))?);
        let mut bytes = Vec::new();
        for folder in folders.iter().skip(core).step_by(2) {
            for file in fs::read_dir(folder.path())? {
                bytes.clear();
                File::open(file?.path())?.read_to_end(&mut bytes)?;
                black_box((BlockHash::of(&bytes), Sha256::digest(&bytes)));
                out.write_all(&bytes)?;
            }
        }
        out.into_inner()?.sync_data()
    };
    thread::scope(|scope| {
        let (other, own) = (scope.spawn(|| half(1)), half(0));
        Ok(other.join().map_err(|_| anyhow!("a thread panicked"))?.and(own)?)
    })
}

/// One read, behind the `kept` bytes that the read before it left without a cut.
struct Stretch {
    buffer: Vec<u8>,
    kept: usize,
}

/// Returns the total length of the blocks.
fn cut_and_hash(
    source: &File,
    free: &Receiver<Vec<u8>>,
    pass_on: SyncSender<Stretch>,
) -> Result<u64> {
    let (cutter, mut whole, mut rest, mut hashed) =
        (Cutter::new(0), blake3::Hasher::new(), Vec::new(), 0);
    loop {
        let (mut buffer, kept) = (free.recv()?, rest.len());
        buffer.resize(kept + READ_LEN, 0);
        buffer[..kept].copy_from_slice(&rest);
        let got = (&mut &*source).read(&mut buffer[kept..])?;
        buffer.truncate(kept + got);
        whole.update(&buffer[kept..]);
        let (mut uncut, mut searched) = (&buffer[..], kept);
        while let Some(len) =
            cutter.cut(uncut, searched).or((got == 0 && !uncut.is_empty()).then_some(uncut.len()))
        {
            black_box(BlockHash::of(&uncut[..len]));
            (uncut, searched, hashed) = (&uncut[len..], 0, hashed + len as u64);
        }
        if got == 0 {
            black_box(whole.finalize());
            return Ok(hashed);
        }
        uncut.clone_into(&mut rest);
        pass_on.send(Stretch { buffer, kept })?;
    }
}
