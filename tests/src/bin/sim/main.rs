//! Experiments on the shipped code, over the simulated network.

mod figures;
mod log;
mod plot;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use chordfs_chord::Config;
use chordfs_tests::{
    crowd::{Conduct, Crowd},
    epochs,
    experiments::{self, Setup},
    faults, liars, parity, promise, publishers, simulate, space, trials, verdict, week,
};
use clap::{Args, Parser, Subcommand};
use serde_json::{Value, json, to_value};

/// Runs experiments on the real chordfs code, over a seeded network with virtual time.
#[derive(Parser)]
struct Cli {
    #[command(subcommand)]
    experiment: Experiment,
    /// Print one JSON object
    #[arg(long, global = true)]
    json: bool,
    /// The same seed gives the same run
    #[arg(long, global = true, default_value_t = 1)]
    seed: u64,
}

#[derive(Subcommand)]
enum Experiment {
    /// Path lengths and lookup times in a stable ring
    Paths {
        #[command(flatten)]
        ring: RingArgs,
        /// Let hosts see wide-area delays while they choose fingers
        #[arg(long)]
        proximity: bool,
    },
    /// Hosts' shares of the key space, over the mean
    Balance(RingArgs),
    /// Lookups after many hosts fail at once, before any repair
    Failures {
        #[command(flatten)]
        ring: RingArgs,
        /// The part of the hosts that fails
        #[arg(long, default_value_t = 0.5)]
        fraction: f64,
    },
    /// Lookups while hosts come and go
    Churn {
        #[command(flatten)]
        ring: RingArgs,
        /// Joins a second, and as many departures
        #[arg(long, default_value_t = 0.4)]
        rate: f64,
        /// Hosts crash instead of leaving
        #[arg(long)]
        crashes: bool,
    },
    /// Random fault schedules, each of which the ring must heal from
    Soak {
        /// How many, from --seed on
        #[arg(long, default_value_t = 10_000)]
        runs: u64,
        /// The most hosts, and the most faults, in one schedule
        #[arg(long, default_value_t = 40, value_parser = at_least_one)]
        hosts: usize,
    },
    /// Fault schedules in which two admins expel and reset
    Epochs {
        /// How many, from --seed on
        #[arg(long, default_value_t = 2000)]
        runs: u64,
    },
    /// Small rings of unequal hosts on thin links, all replaced, which must keep what they took
    Promise {
        /// How many, from --seed on
        #[arg(long, default_value_t = 5000)]
        runs: u64,
    },
    /// Publishes, releases and faults, against a model of who still wants what
    Space {
        /// How many, from --seed on
        #[arg(long, default_value_t = 1000)]
        runs: u64,
    },
    /// Homes with one key that publish, prune, are killed, restored and partitioned
    Publishers {
        /// How many, from --seed on
        #[arg(long, default_value_t = 5000)]
        runs: u64,
    },
    /// Strangers who fetch one file from three hosts and serve each other, all at 10 Mbit/s up
    Crowd {
        /// How many readers come
        #[arg(long, default_value_t = 1000)]
        readers: usize,
        /// The milliseconds between two arrivals
        #[arg(long, default_value_t = 250)]
        spacing: u64,
        /// The size of the file in MiB
        #[arg(long, default_value_t = 24)]
        mib: usize,
        /// How many of the first readers send wrong bytes
        #[arg(long, default_value_t = 0)]
        liars: usize,
    },
    /// Losses and recoveries, which a publisher's verdict on health must each tell within a minute
    Verdict {
        /// How many, from --seed on
        #[arg(long, default_value_t = 1000)]
        runs: u64,
    },
    /// Reads of blocks and names, before and while a tenth of the hosts lie
    Liars(PlotArgs),
    /// A day of spot checks among liars, and among honest hosts that are slow, full or asleep
    SpotChecks(PlotArgs),
    /// What an honest host sends while nothing happens
    Idle {
        /// The size of the ring
        #[arg(long, default_value_t = 200, value_parser = at_least_one)]
        hosts: usize,
    },
    /// Nightly releases on tight quotas
    Nightly {
        /// How many
        #[arg(long, default_value_t = 365)]
        nights: u64,
    },
    /// All three layers through crashes, disk losses, daily absences and partitions
    Week {
        /// The size of the ring
        #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u16).range(10..))]
        hosts: u16,
        /// How long it lasts
        #[arg(long, default_value_t = 168)]
        hours: u32,
    },
    /// How long a file with parity takes to fetch while half the hosts are listed but silent
    Silence {
        /// The size of the file, in MiB
        #[arg(long, default_value_t = 1024)]
        mebibytes: u16,
        /// The size of the ring
        #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u16).range(2..))]
        hosts: u16,
        /// Each host's uplink in Mbit/s, or 0 for no limit
        #[arg(long, default_value_t = 20)]
        uplink: u32,
        /// How many halves to draw
        #[arg(long, default_value_t = 10)]
        draws: u32,
    },
    /// The share of files that survive when many hosts go at once, for good
    Survival {
        /// The size of the ring
        #[arg(long, default_value_t = 50, value_parser = at_least_one)]
        hosts: usize,
    },
    /// The same for what has parity, when half the hosts go
    Parity {
        /// What is published
        content: parity::Content,
        /// The size of the ring
        #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u16).range(2..))]
        hosts: u16,
        /// How many halves of it are drawn
        #[arg(long, default_value_t = 400)]
        draws: u32,
        /// Fetch it after one draw in this many, and let `check` decide the others
        #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
        fetch_every: u32,
    },
    /// The busiest host's part when everyone fetches one small file, with caches and without
    Release {
        /// The size of the ring; there are ten fetches for each host
        #[arg(long, default_value_t = 1000, value_parser = at_least_one)]
        hosts: usize,
    },
    /// What a round of repair costs two hosts that are in sync
    Sync {
        /// How many blocks both have
        #[arg(long, default_value_t = 1_000_000)]
        blocks: u64,
    },
    /// Every ring experiment, written as a table and plots
    Figures {
        /// The folder to write into
        #[arg(default_value = "docs")]
        out: PathBuf,
        /// The sections to renew; the others stay as they are
        #[arg(long, value_delimiter = ',', default_value = "paths,balance,failures")]
        only: Vec<figures::Section>,
    },
}

#[derive(Args)]
struct RingArgs {
    /// The size of the ring
    #[arg(long, default_value_t = 1000, value_parser = at_least_one)]
    hosts: usize,
    /// Start from the papers' settings instead of the defaults
    #[arg(long)]
    paper: bool,
    /// Positions per host
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..=128))]
    positions: Option<u8>,
    /// Hosts in a successor list
    #[arg(long, value_parser = at_least_one)]
    successors: Option<usize>,
    /// How many lookups to measure
    #[arg(long, default_value_t = 10_000, value_parser = at_least_one)]
    lookups: usize,
}

#[derive(Args)]
struct PlotArgs {
    /// What each liar does
    #[arg(value_delimiter = ',', required = true)]
    lies: Vec<liars::Lie>,
    /// Let the liars speak for each other
    #[arg(long)]
    collude: bool,
    /// The size of the ring
    #[arg(long, default_value_t = 200, value_parser = at_least_one)]
    hosts: usize,
    /// How many blocks are stored
    #[arg(long, default_value_t = 4000, value_parser = clap::value_parser!(u64).range(10..))]
    blocks: u64,
}

impl PlotArgs {
    fn plot(self) -> liars::Plot {
        liars::Plot {
            hosts: self.hosts,
            lies: self.lies,
            colludes: self.collude,
            blocks: self.blocks,
        }
    }
}

fn at_least_one(text: &str) -> Result<usize> {
    Ok(text.parse::<std::num::NonZeroUsize>()?.get())
}

impl RingArgs {
    fn setup(&self, seed: u64) -> Setup {
        let mut config = if self.paper { experiments::paper_config() } else { Config::default() };
        config.positions = self.positions.map_or(config.positions, usize::from);
        config.successor_hosts = self.successors.unwrap_or(config.successor_hosts);
        Setup { hosts: self.hosts, seed, lookups: self.lookups, config }
    }
}

fn main() -> Result<()> {
    let Cli { experiment, json, seed } = Cli::parse();
    log::start()?;
    let result = match experiment {
        Experiment::Paths { ring, proximity } => {
            to_value(simulate(experiments::paths(&ring.setup(seed), proximity))?)?
        }
        Experiment::Balance(ring) => to_value(simulate(experiments::balance(&ring.setup(seed)))?)?,
        Experiment::Failures { ring, fraction } => {
            ensure!((0.0..1.0).contains(&fraction), "--fraction must be at least 0 and below 1");
            to_value(simulate(experiments::failures(&ring.setup(seed), fraction))?)?
        }
        Experiment::Churn { ring, rate, crashes } => {
            ensure!((0.0..=100.0).contains(&rate), "--rate must be from 0 to 100");
            to_value(simulate(experiments::churn(&ring.setup(seed), rate, crashes))?)?
        }
        Experiment::Soak { runs, hosts } => soak(seed, runs, hosts)?,
        Experiment::Epochs { runs } => {
            let expelled = (0..runs).map(|run| epochs::run(seed.wrapping_add(run)));
            json!({ "runs": runs, "expelled": expelled.sum::<Result<usize>>()? })
        }
        Experiment::Promise { runs } => promises(seed, runs)?,
        Experiment::Space { runs } => {
            let outcomes = (0..runs)
                .map(|run| space::run(seed.wrapping_add(run)))
                .collect::<Result<Vec<_>>>()?;
            let total = |of: fn(&space::Outcome) -> u32| outcomes.iter().map(of).sum::<u32>();
            json!({ "runs": runs, "publishes": total(|one| one.publishes), "races": total(|one| one.races) })
        }
        Experiment::Publishers { runs } => {
            let mut outcomes = (0..runs).map(|run| publishers::run(seed.wrapping_add(run)));
            to_value(
                outcomes.try_fold(publishers::Outcome::default(), |sum, one| {
                    one.map(|one| sum + one)
                })?,
            )?
        }
        Experiment::Crowd { readers, spacing, mib, liars } => {
            let (readers, spacing) = (
                (0..readers)
                    .map(|nth| if nth < liars { Conduct::Lies } else { Conduct::Honest })
                    .collect(),
                std::time::Duration::from_millis(spacing),
            );
            to_value(simulate(Crowd { bytes: mib << 20, readers, spacing }.run(seed))?)?
        }
        Experiment::Verdict { runs } => {
            let outcomes = (0..runs)
                .map(|run| verdict::run(seed.wrapping_add(run)))
                .collect::<Result<Vec<_>>>()?;
            let slowest = outcomes.iter().map(|one| one.slowest_warning).max().unwrap_or_default();
            let total = |of: fn(&verdict::Outcome) -> u32| outcomes.iter().map(of).sum::<u32>();
            json!({ "runs": runs, "risks": total(|one| one.risks), "losses": total(|one| one.losses), "slowest_warning_seconds": slowest.as_secs() })
        }
        Experiment::Liars(args) => to_value(simulate(args.plot().read(seed))?)?,
        Experiment::SpotChecks(args) => to_value(simulate(args.plot().spot_check(seed))?)?,
        Experiment::Idle { hosts } => {
            json!({ "bytes_per_host_and_second": simulate(liars::idle_traffic(hosts, seed))? })
        }
        Experiment::Nightly { nights } => to_value(simulate(space::nightly(nights, seed))?)?,
        Experiment::Week { hosts, hours } => {
            to_value(simulate(week::run(hosts.into(), hours, seed))?)?
        }
        Experiment::Survival { hosts } => {
            json!({ "k3": simulate(trials::survival(hosts, 3, seed))?, "k6": simulate(trials::survival(hosts, 6, seed))? })
        }
        Experiment::Parity { content, hosts, draws, fetch_every } => {
            to_value(simulate(parity::survival(content, hosts.into(), draws, fetch_every, seed))?)?
        }
        Experiment::Silence { mebibytes, hosts, uplink, draws } => {
            let (len, uplink) = (usize::from(mebibytes) << 20, u64::from(uplink) * 125_000);
            to_value(simulate(parity::fetch_times(
                len,
                hosts.into(),
                uplink.try_into().ok(),
                draws,
                seed,
            ))?)?
        }
        Experiment::Release { hosts } => {
            let [with, without] =
                [true, false].map(|caches| simulate(trials::release_day(hosts, caches, seed)));
            json!({ "busiest_with_caches": with?, "busiest_without": without? })
        }
        Experiment::Sync { blocks } => to_value(simulate(trials::round_in_sync(blocks, seed))?)?,
        Experiment::Figures { out, only } => return figures::write(&out, &only, seed),
    };
    match result.as_object().filter(|_| !json) {
        Some(fields) => fields.iter().for_each(|(name, value)| println!("{name:<24}{value}")),
        None => println!("{result}"),
    }
    Ok(())
}

fn soak(first_seed: u64, runs: u64, hosts: usize) -> Result<Value> {
    let mut slowest = std::time::Duration::ZERO;
    for seed in (0..runs).map(|run| first_seed.wrapping_add(run)) {
        slowest = slowest.max(faults::run(seed, hosts)?.healed_in);
    }
    Ok(json!({ "runs": runs, "slowest_heal_seconds": slowest.as_secs_f64() }))
}

/// Goes on past a seed that fails, so that one run shows every kind of failure.
fn promises(first_seed: u64, runs: u64) -> Result<Value> {
    let (mut outcomes, mut failures) = (Vec::new(), 0);
    for seed in (0..runs).map(|run| first_seed.wrapping_add(run)) {
        match promise::run(seed) {
            Ok(outcome) => outcomes.push(outcome),
            Err(error) => {
                eprintln!("{error:#}");
                failures += 1;
            }
        }
    }
    ensure!(failures == 0, "{failures} of {runs} schedules broke the promise");
    let total = |of: fn(&promise::Outcome) -> u32| outcomes.iter().map(of).sum::<u32>();
    let slowest = outcomes.iter().map(|outcome| outcome.slowest_healing).max();
    Ok(json!({
        "runs": runs,
        "publishes": total(|outcome| outcome.publishes),
        "refusals": total(|outcome| outcome.refusals),
        "replacements": total(|outcome| outcome.replacements),
        "slowest_heal_seconds": slowest.unwrap_or_default().as_secs_f64(),
    }))
}
