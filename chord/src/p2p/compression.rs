//! Compressing the payloads of a frame, where that makes a transfer quicker.
//!
//! A sender cannot see how fast its link is, because buffers hide it. So it compresses until that
//! keeps a processor busy, and then tries whether plain frames carry more.

use std::{io, num::NonZero, sync::LazyLock, time::Duration};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{sync::Semaphore, task::spawn_blocking, time::Instant};
use zstd::{
    bulk::Decompressor,
    zstd_safe::{CCtx, CParameter, InBuffer, OutBuffer},
};

const LEVEL: i32 = 1;
/// Fewer bytes than this would save less than a packet.
const MIN_LEN: usize = 2 << 10;
const SAMPLES: usize = 32;
const SAMPLE_LEN: usize = 256;
/// A sample of random bytes has 162 distinct values, give or take 5. Text and programs have far fewer.
const FEW_VALUES: usize = 136;
/// The rates of a link are compared over periods of this length.
const PERIOD: Duration = Duration::from_millis(100);
/// Once plain frames have proved slower, they are not tried again for this long.
const BETWEEN_TRIALS: Duration = Duration::from_secs(5);

/// Bounds the memory that compressing takes. More at once than there are processors would be no quicker.
static TURNS: LazyLock<Semaphore> =
    LazyLock::new(|| Semaphore::new(std::thread::available_parallelism().map_or(1, NonZero::get)));

/// Compresses what this end sends to one peer.
#[derive(Default)]
pub(crate) struct Compressor(Mutex<Gauge>);

/// Decides from the last period whether the link or the compressor is the slower one.
#[derive(Default)]
struct Gauge {
    period_start: Option<Instant>,
    /// The bytes of this period that looked compressible, and the time spent on compressing them.
    bytes: usize,
    busy: Duration,
    /// While frames go plain: the bytes per second that compressing achieved.
    rate_to_beat: Option<f64>,
    next_trial: Option<Instant>,
}

impl Compressor {
    /// `payloads` as one zstd frame, or `None` if they had better go as they are.
    pub async fn compress(&self, payloads: &[Bytes]) -> Option<Vec<u8>> {
        let len = payloads.iter().map(Bytes::len).sum();
        if len < MIN_LEN || !looks_compressible(payloads, len) || !self.0.lock().admits(len) {
            return None;
        }
        let (_turn, payloads) = (TURNS.acquire().await, payloads.to_vec());
        let work = move || {
            let started = Instant::now();
            (compress(&payloads, len), started.elapsed())
        };
        let (compressed, took) = spawn_blocking(work).await.ok()?;
        self.0.lock().busy += took;
        compressed
    }
}

impl Gauge {
    /// Counts `len` more bytes, and returns whether to compress them.
    fn admits(&mut self, len: usize) -> bool {
        let now = Instant::now();
        let elapsed = now - *self.period_start.get_or_insert(now);
        if elapsed >= PERIOD {
            let rate = self.bytes as f64 / elapsed.as_secs_f64();
            let may_try = self.next_trial.is_none_or(|due| now >= due);
            match self.rate_to_beat {
                None if may_try && self.busy > elapsed / 2 => self.rate_to_beat = Some(rate),
                Some(compressed) if rate < compressed => {
                    (self.rate_to_beat, self.next_trial) = (None, Some(now + BETWEEN_TRIALS));
                }
                _ => {}
            }
            (self.period_start, self.bytes, self.busy) = (Some(now), 0, Duration::ZERO);
        }
        self.bytes += len;
        self.rate_to_beat.is_none()
    }
}

/// Whether an eighth of the samples, which are spread evenly over the `len` bytes of `payloads`, are far
/// from random. This spares photos, archives and encrypted blocks the compressor.
fn looks_compressible(payloads: &[Bytes], len: usize) -> bool {
    let (stride, mut next, mut regular) = (len.div_ceil(SAMPLES), 0, 0);
    for payload in payloads {
        while next < payload.len() {
            let start = next.min(payload.len().saturating_sub(SAMPLE_LEN));
            let mut is_seen = [false; 256];
            payload[start..]
                .iter()
                .take(SAMPLE_LEN)
                .for_each(|byte| is_seen[usize::from(*byte)] = true);
            regular += usize::from(is_seen.iter().filter(|is_seen| **is_seen).count() < FEW_VALUES);
            next += stride;
        }
        next -= payload.len();
    }
    regular >= SAMPLES / 8
}

/// `None` unless the `len` bytes of `payloads` shrink by a sixteenth.
fn compress(payloads: &[Bytes], len: usize) -> Option<Vec<u8>> {
    let (mut context, mut compressed) = (CCtx::try_create()?, Vec::with_capacity(len - len / 16));
    context.set_parameter(CParameter::CompressionLevel(LEVEL)).ok()?;
    context.set_pledged_src_size(Some(len as u64)).ok()?;
    let mut output = OutBuffer::around(&mut compressed);
    for payload in payloads {
        let mut input = InBuffer::around(payload);
        while input.pos() < payload.len() {
            (output.pos() < output.capacity()).then_some(())?;
            context.compress_stream(&mut output, &mut input).ok()?;
        }
    }
    (context.end_stream(&mut output) == Ok(0)).then_some(())?;
    compressed.shrink_to_fit();
    Some(compressed)
}

/// The `len` bytes that `compressed` stands for. It takes no more memory than that, whatever
/// `compressed` claims.
pub(crate) async fn expand(compressed: Bytes, len: usize) -> io::Result<Bytes> {
    let work = move || {
        let mut expanded = Vec::with_capacity(len);
        match Decompressor::new()?.decompress_to_buffer(&compressed, &mut expanded) {
            Ok(got) if got == len => Ok(expanded.into()),
            _ => Err(io::Error::new(
                io::ErrorKind::InvalidData,
                "a frame does not expand to its stated length",
            )),
        }
    };
    spawn_blocking(work).await.map_err(io::Error::other)?
}

#[cfg(test)]
mod tests {
    use chordfs_test_runtime::{async_test, simulated_test};
    use tokio::time::sleep;

    use super::*;

    fn noise(len: usize) -> Bytes {
        let mut bytes = vec![0; len];
        fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
        bytes.into()
    }

    #[test]
    fn only_what_has_a_fair_share_of_text_is_tried() {
        let text = |len| Bytes::from_iter(b"int main(void);\n".iter().copied().cycle().take(len));
        let is_tried = |payloads: &[Bytes]| {
            looks_compressible(payloads, payloads.iter().map(Bytes::len).sum())
        };
        assert!(!is_tried(&[noise(1 << 20)]) && !is_tried(&Vec::from_iter((300..900).map(noise))));
        assert!(!is_tried(&[text(1000), Bytes::new(), noise(1 << 20)]));
        assert!(is_tried(&[noise(700_000), text(300_000)]) && is_tried(&vec![text(10); 900]));
    }

    #[async_test]
    async fn what_does_not_shrink_goes_plain_and_nothing_expands_to_another_length() {
        assert_eq!(compress(&[noise(300_000), noise(5)], 300_005), None);
        let zeros = Bytes::from(compress(&[vec![0; 1 << 20].into()], 1 << 20).unwrap());
        assert_eq!(expand(zeros.clone(), 1 << 20).await.unwrap(), vec![0; 1 << 20]);
        for (bytes, len) in [(zeros.clone(), 1000), (zeros, 2 << 20), (noise(99), 1000)] {
            assert_eq!(expand(bytes, len).await.unwrap_err().kind(), io::ErrorKind::InvalidData);
        }
    }

    /// The compressor takes 300 MB/s, and leaves a quarter.
    #[simulated_test]
    async fn the_quicker_way_is_found_for_every_link_and_after_it_changes() {
        const FRAME: f64 = 2e6;
        let mut gauge = Gauge::default();
        for link in [2e6, 2000e6, 100e6, 1000e6, 10e6] {
            let (started, mut frames) = (Instant::now(), 0.0);
            while started.elapsed() < Duration::from_secs(200) {
                let (busy, wire) = if gauge.admits(FRAME as usize) {
                    (FRAME / 300e6, FRAME / 4.0)
                } else {
                    (0.0, FRAME)
                };
                gauge.busy += Duration::from_secs_f64(busy);
                sleep(Duration::from_secs_f64(busy.max(wire / link))).await;
                frames += 1.0;
            }
            let (rate, best) = (
                frames * FRAME / started.elapsed().as_secs_f64(),
                (4.0 * link).min(300e6).max(link),
            );
            assert!(rate > 0.9 * best, "{rate} of {best} on a link of {link}");
        }
    }
}
