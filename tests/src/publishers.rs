//! Several homes with one publisher key, against a plain model of what their names keep.
//!
//! The homes publish folders that share files, prune, withdraw, are killed, are restored from old
//! copies and are partitioned, while every host collects garbage after each step. No version that
//! its name keeps may ever lose a block, and in the end the rest must go.

mod model;
mod world;

use std::{collections::BTreeSet, num::NonZeroU32, ops::Add, time::Duration};

use anyhow::{Context, Result, ensure};
use chordfs_fs_layer::{
    CatalogueEntry, EntryState, Files, Receipt, Request, Retention, Root, Scope, Source, Step,
};
use futures::future::OptionFuture;
use serde::Serialize;
use tokio::time::{Instant, sleep};

use self::{
    model::{Content, Model},
    world::World,
};
use crate::{
    home::{Publishing, SimHome},
    space::collect_everywhere,
};

const STEPS: usize = 14;
const LABELS: [&str; 2] = ["nightly", "photos"];
const MINUTE: Duration = Duration::from_secs(60);

/// What a schedule came to.
#[derive(Debug, Default, PartialEq, Serialize)]
pub struct Outcome {
    /// Publishes that were acknowledged.
    pub publishes: u32,
    /// Pairs of publishes of one name that ran at once.
    pub races: u32,
    /// Publishes that were killed.
    pub kills: u32,
    /// Homes that were replaced by an old copy, or by an empty home.
    pub restores: u32,
    /// Versions that got the number of another across a partition, and were both kept.
    pub conflicts: u32,
    /// Contents that had to be gone in the end, and were.
    pub freed: u32,
    /// Contents that were allowed to stay until their leases run out, because they were withdrawn
    /// amid a fault and no node was following the catalogue.
    pub excused: u32,
    /// The simulated time that it took.
    pub seconds: u64,
}

impl Add for Outcome {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            publishes: self.publishes + other.publishes,
            races: self.races + other.races,
            kills: self.kills + other.kills,
            restores: self.restores + other.restores,
            conflicts: self.conflicts + other.conflicts,
            freed: self.freed + other.freed,
            excused: self.excused + other.excused,
            seconds: self.seconds + other.seconds,
        }
    }
}

struct Schedule {
    world: World,
    model: Model,
    rng: fastrand::Rng,
    homes: Vec<SimHome>,
    backups: Vec<SimHome>,
    /// Whether the first home runs a node, which follows the catalogue after every step.
    has_node: bool,
    outcome: Outcome,
}

/// A publish that has been started.
struct Attempt {
    home: SimHome,
    label: &'static str,
    content: Content,
}

/// Runs the schedule that `seed` stands for.
pub fn run(seed: u64) -> Result<Outcome> {
    let schedule = async {
        let started = Instant::now();
        let mut schedule = Schedule::start(seed).await?;
        for step in 0..STEPS {
            schedule.step().await.with_context(|| format!("in step {step}"))?;
            schedule.check().await.with_context(|| format!("after step {step}"))?;
        }
        let outcome = schedule.finish().await?;
        anyhow::Ok(Outcome { seconds: started.elapsed().as_secs(), ..outcome })
    };
    crate::simulate(schedule)
        .with_context(|| format!("replay with `sim publishers --seed {seed} --runs 1`"))
}

impl Schedule {
    async fn start(seed: u64) -> Result<Self> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let world = World::new(seed, rng.fork()).await?;
        let mut homes = Vec::new();
        for _ in 0..3 {
            homes.push(world.empty_home().await?);
        }
        let (model, has_node, outcome) = (Model::new(rng.fork())?, rng.bool(), Outcome::default());
        let mut schedule =
            Self { world, model, rng, homes, backups: Vec::new(), has_node, outcome };
        let keep = NonZeroU32::new(schedule.rng.u32(1..=3));
        schedule.publish(0, LABELS[0], Some(keep)).await?;
        Ok(schedule)
    }

    async fn step(&mut self) -> Result<()> {
        let (at, label) =
            (self.rng.usize(..self.homes.len()), LABELS[usize::from(self.rng.u8(..4) == 0)]);
        let choice = self.rng.u8(..20);
        tracing::debug!(choice, at, label, "the next step");
        match choice {
            0 | 1 => self.race(at, label).await?,
            2 | 3 => self.kill(at, label).await?,
            4..=6 => self.withdraw(at, label).await?,
            7 => self.backups.push(self.homes[at].copy(self.world.now())?),
            8 | 9 => self.replace_home().await?,
            10..=12 => self.world.fault().await?,
            13 => {
                let keep = NonZeroU32::new(self.rng.u32(0..=3));
                self.publish(at, label, Some(keep)).await?;
            }
            14 => {
                sleep(40 * MINUTE).await;
                self.tend(at).await?;
            }
            _ => self.publish(at, label, None).await?,
        }
        if !self.world.has_always_been_whole() {
            self.model.doubt_all();
        }
        if !self.world.is_sound() {
            self.model.note_fault();
        }
        if self.has_node { self.tend(0).await } else { Ok(()) }
    }

    async fn begin(
        &mut self,
        at: usize,
        label: &'static str,
        keep: Option<Option<NonZeroU32>>,
    ) -> Result<(Attempt, Publishing)> {
        let (home, content) =
            (self.world.process_of(&self.homes[at], at).await?, self.model.next_content()?);
        let retention = keep.map(|keep| keep.map_or(Retention::All, Retention::Newest));
        let request = Request { label: Some(label.parse()?), retention, ..Request::default() };
        self.model.note_keep(label, keep);
        let publishing = home.start(request, Source::Path(content.folder.clone()));
        Ok((Attempt { home, label, content }, publishing))
    }

    /// Tells the model how `attempt` has ended. Returns its version number if it has succeeded.
    fn end(&mut self, attempt: &Attempt, ended: Result<Receipt>) -> Result<Option<u64>> {
        let version = self.world.tolerate(ended)?.and_then(|receipt| receipt.publication.version);
        self.outcome.publishes += u32::from(version.is_some());
        self.model.note_attempt(attempt.label, &attempt.content, &attempt.home.view(), version);
        Ok(version)
    }

    /// `keep` is `None` if the publish leaves the name's setting as it is.
    async fn publish(
        &mut self,
        at: usize,
        label: &'static str,
        keep: Option<Option<NonZeroU32>>,
    ) -> Result<()> {
        let (attempt, publishing) = self.begin(at, label, keep).await?;
        let ended = publishing.finish().await;
        if let (Some(keep), true) = (keep, ended.is_ok() && self.world.has_always_been_whole()) {
            self.model.settle_keep(label, keep);
        }
        self.end(&attempt, ended).map(drop)
    }

    async fn race(&mut self, at: usize, label: &'static str) -> Result<()> {
        let other = (at + 1) % self.homes.len();
        let ((one, first), (two, second)) =
            (self.begin(at, label, None).await?, self.begin(other, label, None).await?);
        let delay = Duration::from_millis(self.rng.u64(..600));
        let (first, second) = tokio::join!(first.finish(), async {
            sleep(delay).await;
            second.finish().await
        });
        let (first, second) = (self.end(&one, first)?, self.end(&two, second)?);
        ensure!(first != second || !self.world.is_sound(), "both homes got the number {first:?}");
        self.outcome.races += 1;
        Ok(())
    }

    async fn kill(&mut self, at: usize, label: &'static str) -> Result<()> {
        let (attempt, mut publishing) = self.begin(at, label, None).await?;
        let step = Step::ALL[self.rng.usize(..Step::ALL.len())];
        let has_reached = self.world.tolerate(publishing.run_to(step).await)?.is_some();
        let view = attempt.home.view();
        let signed = (has_reached && step >= Step::Signed)
            .then(|| attempt.content.last_number_in(label, &view));
        self.model.note_attempt(label, &attempt.content, &view, signed.flatten());
        self.model.note_killed(&attempt.content);
        self.world.killed.insert(attempt.content.id);
        self.outcome.kills += 1;
        Ok(())
    }

    /// Withdraws one version or a whole name, while another home may be publishing.
    async fn withdraw(&mut self, at: usize, label: &'static str) -> Result<()> {
        let home = self.world.process_of(&self.homes[at], at).await?;
        self.world.tolerate(home.catalogue.sync(&home.files, true).await.map_err(Into::into))?;
        let name = home.name(label)?;
        let mut chosen = home.view().publications();
        chosen.retain(|own| own.name() == Some(&name));
        if self.rng.u8(..5) > 0 {
            chosen = self.rng.choice(chosen).into_iter().collect();
        }
        chosen.iter().for_each(|own| self.model.note_withdrawn(label, own, false));
        let rival = match self.rng.bool() {
            true => Some(self.begin((at + 1) % self.homes.len(), label, None).await?),
            false => None,
        };
        let (attempt, publishing) = rival.unzip();
        let (delay, ends_leases) =
            (Duration::from_millis(self.rng.u64(..2500)), self.rng.u8(..5) > 0);
        let withdraw = async {
            sleep(delay).await;
            let withdrawn = home.withdraw(|own| chosen.contains(own), ends_leases).await;
            collect_everywhere(&self.world.ring).await.and(withdrawn)
        };
        let publish = OptionFuture::from(publishing.map(Publishing::finish));
        let (withdrawn, published) = tokio::join!(withdraw, publish);
        self.world.tolerate(withdrawn)?;
        attempt.zip(published).map(|(attempt, ended)| self.end(&attempt, ended)).transpose()?;
        chosen.iter().for_each(|own| {
            self.model.note_withdrawn(label, own, self.world.has_always_been_whole())
        });
        Ok(())
    }

    /// Loses a home that runs no node. An old copy with a wrong clock, or an empty home, replaces it.
    async fn replace_home(&mut self) -> Result<()> {
        let clock = self.world.now() + 60 * MINUTE * self.rng.u32(..48) - 24 * 60 * MINUTE;
        self.homes[self.rng.usize(1..3)] = match self.rng.choice(&self.backups) {
            Some(backup) if self.rng.bool() => backup.copy(clock)?,
            _ => self.world.empty_home().await?,
        };
        self.outcome.restores += 1;
        Ok(())
    }

    async fn tend(&mut self, at: usize) -> Result<()> {
        let tended = self.world.process_of(&self.homes[at], at).await?.tend().await;
        self.world.tolerate(tended).map(drop)
    }

    async fn check(&self) -> Result<()> {
        for (at, home) in self.homes.iter().enumerate() {
            tracing::debug!(at, entries = home.describe());
        }
        collect_everywhere(&self.world.ring).await?;
        for (title, content) in self.model.kept() {
            let is_whole = content.blocks().all(|block| !self.world.ring.holders(block).is_empty());
            ensure!(is_whole, "{title} has lost a block");
        }
        Ok(())
    }

    /// Mends every fault, and has the homes give up all but one version.
    async fn finish(mut self) -> Result<Outcome> {
        self.world.mend().await?;
        for at in (0..self.homes.len()).chain(0..self.homes.len()) {
            self.tend(at).await?;
        }
        self.check().await?;
        for (title, content) in self.model.kept() {
            let stranger = Files::new(self.world.ring.client(false).await?);
            let health = stranger.check(Scope::Whole(Root::plain(content.id))).await?;
            ensure!(health.missing == 0, "{title} cannot be fetched");
        }
        for (label, number, id) in self.model.conflicts() {
            let is_told = |home: &SimHome| {
                home.view()
                    .conflicts()
                    .iter()
                    .any(|own| (own.version, own.id) == (Some(number), id))
            };
            ensure!(
                self.homes.iter().all(is_told),
                "a home is not told of the conflict over {label}@{number}"
            );
            self.outcome.conflicts += 1;
        }

        self.publish(1, LABELS[0], Some(NonZeroU32::new(1))).await?;
        // By now every claim counts as dead, even by a clock that is a day ahead.
        let home = self.homes[0].copy(self.world.now() + 25 * 60 * MINUTE)?;
        let home = self.world.process_of(&home, 0).await?;
        home.tend().await?;
        let (view, nightly) = (home.view(), home.name(LABELS[0])?);
        // `keep` has dealt with the other versions of the first name.
        let is_left = |entry: &&CatalogueEntry| {
            let own = &entry.publication;
            own.name() != Some(&nightly)
                || entry.state != EntryState::Live
                || view.conflicts().contains(&own)
        };
        let left: Vec<_> =
            view.entries().filter(is_left).map(|entry| entry.publication.clone()).collect();
        home.withdraw(|own| left.contains(own), true).await?;
        self.model.keep_only_last();
        self.homes.push(home);
        for pause in [0, 70] {
            sleep(pause * MINUTE).await;
            for at in 0..self.homes.len() {
                self.tend(at).await?;
            }
        }
        self.world.end_unowned_leases().await?;
        self.check().await?;
        let (unwanted, excused) = self.model.unwanted(self.has_node);
        for (block, content) in &unwanted {
            ensure!(
                self.world.ring.holders(*block).is_empty(),
                "a block of {content} cannot be freed"
            );
        }
        let freed = BTreeSet::from_iter(unwanted.values()).len() as u32;
        Ok(Outcome { freed, excused, ..self.outcome })
    }
}
