//! Deciding which source is asked for which block. Nothing here does I/O.
//!
//! The sources are the neighbours, and the ring's hosts as one source. Each source is asked for the
//! rarest blocks that it has, from a random start, so that readers soon have different blocks to
//! give. The hosts are asked first for what no neighbour has or has asked them for.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use tokio::time::Instant;

use super::{
    window::Window,
    wire::{News, TURN_WITHIN, Tag},
};
use crate::{Batch, Block, Want};

pub(super) const MAX_NEIGHBOURS: usize = 16;
/// A neighbour that is this many times as fast as the hosts, as one on the same LAN is, gets its
/// blocks to us without their help. The hosts are not asked for those, because the bytes might cross
/// a link that the neighbour shares with us.
const FAR_FASTER: f64 = 8.0;
/// How long a far faster neighbour's request to the hosts is waited for.
const CLAIM_FOR: Duration = Duration::from_secs(10);
/// A further source is asked for a block that has taken this much longer than that source would take.
const LATE_AFTER: Duration = Duration::from_secs(1);
/// The most sources that are asked for one block at once.
const MAX_ASKED: u32 = 6;
/// Hosts that take longer than this are overloaded. A reader then leaves them to the blocks that no
/// neighbour has, for `REST_FACTOR` times the excess.
const OVERLOADED: Duration = Duration::from_secs(2);
const REST_FACTOR: u32 = 4;
/// A neighbour is asked for the rarest among this many of its blocks.
const SAMPLE: usize = 256;

/// A neighbour's seat, or [`Source::HOSTS`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Source(usize);

/// A set of sources, with a bit for each.
type Sources = u32;
/// Tags are random, so jobs in the order of their keys are in random order.
type JobKey = (Tag, u64);

/// `T` tells the caller who is waiting for a block.
pub(super) struct Picker<T> {
    jobs: BTreeMap<JobKey, Job<T>>,
    next_job: u64,
    /// The neighbours that have each block, and those that have asked the hosts for it, whether or not
    /// the block is wanted yet.
    known: HashMap<Tag, (Sources, Sources)>,
    links: [Option<Link>; MAX_NEIGHBOURS + 1],
}

struct Job<T> {
    want: Want,
    waiter: T,
    holders: Sources,
    /// The neighbours that have asked the hosts for the block, and when the first of them did.
    claimers: Sources,
    claimed_at: Instant,
    /// The sources whose answers are outstanding, and when the last of them was asked.
    asked: Sources,
    asked_at: Instant,
    /// The sources that have answered without the block.
    lacking: Sources,
}

struct Link {
    window: Window,
    rests_until: Instant,
}

pub(super) struct Request {
    pub source: Source,
    pub wants: Vec<Want>,
    pub bytes: usize,
    jobs: Vec<JobKey>,
    pub sent_at: Instant,
}

/// What came of a [`Request`].
pub(super) enum Reply {
    /// The source has sent these blocks, and lacks the others.
    Blocks(Vec<Block>),
    /// The source may be asked again.
    Busy,
}

impl Source {
    pub const HOSTS: Self = Self(MAX_NEIGHBOURS);

    fn bit(self) -> Sources {
        1 << self.0
    }
}

impl Link {
    fn new() -> Self {
        Self { window: Window::default(), rests_until: Instant::now() }
    }

    fn rate(&self) -> Option<f64> {
        self.window.measured().map(|measured| measured.bytes_per_second)
    }
}

impl<T> Default for Picker<T> {
    fn default() -> Self {
        let links = std::array::from_fn(|at| (Source(at) == Source::HOSTS).then(Link::new));
        Self { jobs: BTreeMap::new(), next_job: 0, known: HashMap::new(), links }
    }
}

impl<T> Picker<T> {
    pub fn is_empty(&self) -> bool {
        self.jobs.is_empty()
    }

    pub fn push(&mut self, want: Want, waiter: T) {
        let (tag, now) = (Tag::of(want.hash), Instant::now());
        let (holders, claimers) = self.known.get(&tag).copied().unwrap_or_default();
        let job = Job {
            want: Want { max_len: want.max_len.min(Block::MAX_LEN), ..want },
            waiter,
            holders,
            claimers,
            claimed_at: now,
            asked: 0,
            asked_at: now,
            lacking: 0,
        };
        self.jobs.insert((tag, self.next_job), job);
        self.next_job += 1;
    }

    /// The bytes a second that all sources together are giving.
    pub fn rate(&self) -> f64 {
        self.links.iter().flatten().filter_map(Link::rate).sum()
    }

    /// A seat for one more neighbour, or `None` if all are taken.
    pub fn seat(&mut self) -> Option<Source> {
        let at = self.links.iter().position(Option::is_none)?;
        self.links[at] = Some(Link::new());
        Some(Source(at))
    }

    /// Forgets a neighbour. Its outstanding requests must not be settled after this.
    pub fn unseat(&mut self, neighbour: Source) {
        let others = !neighbour.bit();
        self.links[neighbour.0] = None;
        self.known.retain(|_, (holders, claimers)| {
            (*holders, *claimers) = (*holders & others, *claimers & others);
            *holders | *claimers != 0
        });
        for Job { holders, claimers, asked, lacking, .. } in self.jobs.values_mut() {
            [holders, claimers, asked, lacking].into_iter().for_each(|sources| *sources &= others);
        }
    }

    pub fn learn(&mut self, neighbour: Source, news: &News) {
        let with_tag = |tag: &Tag| (*tag, 0)..=(*tag, u64::MAX);
        for tag in &news.had {
            self.known.entry(*tag).or_default().0 |= neighbour.bit();
            self.jobs.range_mut(with_tag(tag)).for_each(|(_, job)| job.holders |= neighbour.bit());
        }
        for tag in &news.claimed {
            self.known.entry(*tag).or_default().1 |= neighbour.bit();
            for (_, job) in self.jobs.range_mut(with_tag(tag)) {
                job.claimed_at = if job.claimers == 0 { Instant::now() } else { job.claimed_at };
                job.claimers |= neighbour.bit();
            }
        }
    }

    /// Takes out the jobs that no source can serve, and those whose waiters `are_gone`.
    pub fn give_up(&mut self, are_gone: impl Fn(&T) -> bool) -> Vec<T> {
        let is_over = |_: &JobKey, job: &mut Job<T>| {
            (job.holders | Source::HOSTS.bit()) & !job.lacking == 0 || are_gone(&job.waiter)
        };
        self.jobs.extract_if(.., is_over).map(|(_, job)| job.waiter).collect()
    }

    /// The requests that can be sent now, for about `room` bytes at most.
    pub fn assign(&mut self, mut room: usize) -> Vec<Request> {
        let useful = self.jobs.values().fold(Source::HOSTS.bit(), |all, job| all | job.holders);
        let mut sources: Vec<_> =
            (0..self.links.len()).map(Source).filter(|source| useful & source.bit() != 0).collect();
        // The last blocks should go to the quickest sources.
        sources.sort_by_key(|source| self.delay_of(*source));
        let mut requests = Vec::new();
        for source in sources {
            while room > 0
                && let Some(request) = self.next_request(source)
            {
                room = room.saturating_sub(request.bytes);
                requests.push(request);
            }
        }
        requests
    }

    /// Takes the `reply` to `request`, and returns the blocks that were still wanted.
    pub fn settle(&mut self, request: &Request, reply: Reply) -> Vec<(T, Block)> {
        let Request { source, bytes, sent_at, .. } = *request;
        let delay = sent_at.elapsed();
        let Some(link) = &mut self.links[source.0] else { return Vec::new() };
        match &reply {
            Reply::Blocks(blocks) if !blocks.is_empty() => link.window.finish(bytes, delay),
            _ => link.window.fail(bytes),
        }
        if source == Source::HOSTS {
            link.rests_until = Instant::now() + delay.saturating_sub(OVERLOADED) * REST_FACTOR;
        } else if matches!(reply, Reply::Busy) {
            link.rests_until = sent_at + TURN_WITHIN;
        }
        let blocks = match reply {
            Reply::Blocks(blocks) => {
                Some(BTreeMap::from_iter(blocks.into_iter().map(|block| (block.hash(), block))))
            }
            Reply::Busy => None,
        };
        let mut arrived = Vec::new();
        for key in &request.jobs {
            let Some(job) = self.jobs.get_mut(key) else { continue };
            job.asked &= !source.bit();
            let Some(blocks) = &blocks else { continue };
            match blocks.get(&job.want.hash).filter(|block| block.data().len() <= job.want.max_len)
            {
                Some(block) => {
                    arrived.extend(self.jobs.remove(key).map(|job| (job.waiter, block.clone())));
                }
                None => job.lacking |= source.bit(),
            }
        }
        arrived
    }

    fn delay_of(&self, source: Source) -> Duration {
        let measured = self.links[source.0].as_ref().and_then(|link| link.window.measured());
        measured.map_or(Duration::ZERO, |measured| measured.delay)
    }

    fn next_request(&mut self, source: Source) -> Option<Request> {
        let (link, now) = (self.links[source.0].as_ref()?, Instant::now());
        let (is_resting, full_at) = (now < link.rests_until, link.window.request_bytes());
        if !link.window.has_room() || (is_resting && source != Source::HOSTS) {
            return None;
        }
        let mut request =
            Request { source, wants: Vec::new(), bytes: 0, jobs: Vec::new(), sent_at: now };
        for key in self.candidates(source, is_resting, full_at) {
            if request.bytes >= full_at || request.jobs.len() >= Batch::<()>::COUNT {
                break;
            }
            let job = self.jobs.get_mut(&key)?;
            (job.asked, job.asked_at) = (job.asked | source.bit(), now);
            request.bytes += job.want.max_len;
            request.wants.push(job.want);
            request.jobs.push(key);
        }
        request.jobs.first()?;
        self.links[source.0].as_mut()?.window.start(request.bytes);
        Some(request)
    }

    /// The jobs that `source` may be asked for, best first. It stops looking once it has `enough` bytes
    /// of blocks that no other source could give.
    fn candidates(&self, source: Source, is_resting: bool, mut enough: usize) -> Vec<JobKey> {
        let (now, far_faster) = (Instant::now(), self.far_faster());
        let late_after = self.delay_of(source) * 2 + LATE_AFTER;
        let start = (Tag(fastrand::u32(..).to_be_bytes()), 0);
        let mut found = Vec::new();
        for (key, job) in self.jobs.range(start..).chain(self.jobs.range(..start)) {
            let holders = job.holders & !job.lacking;
            let is_late =
                (1..MAX_ASKED).contains(&job.asked.count_ones()) && now - job.asked_at > late_after;
            if (job.asked | job.lacking) & source.bit() != 0 || (job.asked != 0 && !is_late) {
                continue;
            }
            let others = if source == Source::HOSTS {
                let claimers = if now - job.claimed_at < CLAIM_FOR { job.claimers } else { 0 };
                let others = holders | (claimers & !job.lacking);
                if !is_late && (others & far_faster != 0 || (is_resting && holders != 0)) {
                    continue;
                }
                others
            } else if holders & source.bit() == 0 {
                continue;
            } else {
                holders & !source.bit()
            };
            found.push((is_late, others.count_ones(), *key));
            if !is_late && others == 0 {
                enough = enough.saturating_sub(job.want.max_len);
            }
            if enough == 0 || (source != Source::HOSTS && found.len() >= SAMPLE) {
                break;
            }
        }
        found.sort_by_key(|(is_late, others, _)| (*is_late, *others));
        found.into_iter().map(|(.., key)| key).collect()
    }

    fn far_faster(&self) -> Sources {
        let rate = |at: usize| self.links[at].as_ref().and_then(Link::rate);
        let Some(of_hosts) = rate(Source::HOSTS.0) else { return 0 };
        let is_faster = |at: &usize| rate(*at).is_some_and(|rate| rate > of_hosts * FAR_FASTER);
        (0..MAX_NEIGHBOURS).filter(is_faster).fold(0, |all, at| all | Source(at).bit())
    }
}

#[cfg(test)]
mod tests {
    use chordfs_test_runtime::simulated_test;
    use tokio::time::sleep;

    use super::*;

    const ROOM: usize = usize::MAX;

    /// A picker that wants `count` blocks, each of which fills a first window.
    fn wanting(count: u8) -> (Picker<u8>, Vec<Block>) {
        let blocks: Vec<_> = (0..count).map(|n| Block::new(vec![n; 200_000].into())).collect();
        let mut picker = Picker::default();
        (0..count).zip(&blocks).for_each(|(n, block)| picker.push(block.want(), n));
        (picker, blocks)
    }

    fn tags(blocks: &[Block]) -> Vec<Tag> {
        blocks.iter().map(|block| Tag::of(block.hash())).collect()
    }

    fn neighbour(picker: &mut Picker<u8>, had: &[Block], claimed: &[Block]) -> Source {
        let source = picker.seat().unwrap();
        picker.learn(source, &News { had: tags(had), claimed: tags(claimed) });
        source
    }

    fn asked(requests: &[Request], source: Source) -> Vec<Want> {
        let own = requests.iter().filter(|request| request.source == source);
        own.flat_map(|request| request.wants.clone()).collect()
    }

    #[simulated_test]
    async fn each_source_is_asked_for_what_only_it_can_give() {
        let (mut picker, blocks) = wanting(40);
        let first = neighbour(&mut picker, &blocks[1..30], &blocks[31..]);
        let second = neighbour(&mut picker, &blocks[2..31], &[]);
        let requests = picker.assign(ROOM);
        for (source, at) in [(Source::HOSTS, 0), (first, 1), (second, 30)] {
            assert_eq!(asked(&requests, source), [blocks[at].want()]);
        }
    }

    #[simulated_test]
    async fn the_hosts_take_over_from_a_neighbour_that_stalls_or_lies() {
        let (mut picker, blocks) = wanting(1);
        let peer = neighbour(&mut picker, &blocks, &[]);
        let stalled = picker.assign(ROOM).remove(0);
        assert!(stalled.source == peer && picker.assign(ROOM).is_empty());
        sleep(LATE_AFTER * 2).await;
        let second = picker.assign(ROOM).remove(0);
        assert!(picker.settle(&stalled, Reply::Blocks(vec![Block::new("lie".into())])).is_empty());
        assert_eq!(picker.settle(&second, Reply::Blocks(blocks.clone())), [(0, blocks[0].clone())]);
    }

    #[simulated_test]
    async fn a_block_is_given_up_only_when_every_source_lacks_it() {
        let (mut picker, blocks) = wanting(1);
        let of_hosts = picker.assign(ROOM).remove(0);
        let peer = neighbour(&mut picker, &blocks, &[]);
        picker.settle(&of_hosts, Reply::Blocks(Vec::new()));
        assert!(picker.give_up(|_| false).is_empty());
        picker.unseat(peer);
        assert_eq!(picker.give_up(|_| false), [0]);
    }
}
