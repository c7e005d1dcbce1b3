//! Computing the health verdict of one home, from the content that it keeps, the hosts that it
//! expects in the ring, and the time at which each problem began.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
    time::Duration,
};

use chordfs_blockstore::{BlockHash, Lease};
use chordfs_chord::{
    PeerId,
    group::{Group, Roster},
};
use chordfs_fs_layer::{
    Baseline, Files, Finding, Level, Matter, Printable, Publication, Root, Trouble, Watched,
    Watcher,
};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{Concern, Reason, Verdict, words};
use crate::{
    clock::unix_time,
    compat::{FirstReleaseHosts, PublicationFile},
    error::Result,
    home::{Home, ListsStamp, Mirror},
    report::{
        conflicts,
        status::{Role, Status},
    },
    text::{date, report},
};

const NOTES_FILE: &str = "health.json";
/// The home's publications and mirrors are read again after this long even if they seem unchanged,
/// so that a damaged file is noticed.
const RELOAD_EVERY: Duration = Duration::from_secs(1800);
/// At most this many reasons of the same level and kind are listed. The rest are only counted.
const MAX_ALIKE: usize = 20;
/// Repair takes up to this long to notice that a host has gone.
const REPAIR_LAG: Duration = Duration::from_secs(15);

/// Why each mirror is behind, by the mirror's key.
pub type MirrorTroubles = BTreeMap<String, String>;

/// What only a running node knows.
pub struct NodeFacts {
    pub status: Status,
    /// Each host that the node saw go away, with the number of seconds since it went.
    pub absences: Vec<(PeerId, u64)>,
    pub mirror_troubles: MirrorTroubles,
    pub concerns: Vec<Concern>,
}

pub struct Assessor {
    home: Home,
    pub watcher: Watcher,
    lists: Lists,
    loaded: Option<(ListsStamp, Instant)>,
    notes: Notes,
    saved_notes: Notes,
    expectations: Expectations,
    /// When this process first noticed that each absent host was away.
    missed_at: BTreeMap<PeerId, Instant>,
    /// The time spent on reading the home's lists and on counting copies, since the caller last
    /// reset this field.
    pub effort: Duration,
}

/// The publications and mirrors that the home keeps alive.
#[derive(Default)]
struct Lists {
    titles: BTreeMap<(String, BlockHash), String>,
    mirrors: Vec<Mirror>,
    /// An error message for each publication or mirror whose file cannot be read.
    damage: Vec<String>,
    conflicts: Vec<String>,
}

/// The contents of `health.json`, which preserves the history behind a verdict across a restart.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Notes {
    /// When each reason was first noticed, in Unix seconds, by the reason's [key](Reason::key).
    since: BTreeMap<String, u64>,
    #[serde(rename = "format_1_hosts")]
    old_hosts: FirstReleaseHosts,
}

/// What the home's files said at the last roll call.
#[derive(Default)]
struct Expectations {
    own_host: Option<PeerId>,
    forgotten: BTreeSet<PeerId>,
    aside_folders: Vec<(String, PathBuf)>,
}

impl Assessor {
    /// Reads the saved notes, blocking on disk I/O. Damaged notes count as empty, which loses only
    /// the history that they held.
    pub fn new(home: &Home) -> Self {
        let notes: Notes = home.read_json(NOTES_FILE).ok().flatten().unwrap_or_default();
        Self {
            home: home.clone(),
            watcher: Watcher::default(),
            lists: Lists::default(),
            loaded: None,
            saved_notes: notes.clone(),
            notes,
            expectations: Expectations::default(),
            missed_at: BTreeMap::new(),
            effort: Duration::ZERO,
        }
    }

    /// The verdict for a home whose node gives no verdict. It uses only the home's own files.
    pub async fn without_ring(home: &Home, role: Role) -> Result<Verdict> {
        let mut assessor = home.run(Self::new).await;
        assessor.load(true).await?;
        let ending = assessor.watcher.ending_leases(&home.run(Home::ledger_to_read).await?).await?;
        Ok(assessor.conclude(ending, vec![words::no_verdict(role)], &Roster::default(), 0, &[]))
    }

    /// Like `without_ring`, but also checks the ring once through `files`.
    pub async fn once(
        home: &Home,
        status: Status,
        files: &Files,
        group: &Group,
    ) -> Result<Verdict> {
        let mut assessor = home.run(Self::new).await;
        assessor.call_roll(files, group, true).await?;
        assessor.count(files, true).await?;
        let mut no_verdict = words::no_verdict(status.role);
        if status.role == Role::Stopped {
            no_verdict.advice = "Start `chordfs node`. The copies have just been counted, and any that are lacking are listed here".into();
        }
        let facts = NodeFacts {
            status,
            absences: Vec::new(),
            mirror_troubles: BTreeMap::new(),
            concerns: Vec::new(),
        };
        let mut verdict = assessor.verdict(group, &facts);
        verdict.add(no_verdict);
        assessor.save_notes().await;
        Ok(verdict)
    }

    /// Reloads the home's publications and mirrors if they have changed or `is_thorough` is set,
    /// and then finds out which hosts are present.
    pub async fn call_roll(
        &mut self,
        files: &Files,
        group: &Group,
        is_thorough: bool,
    ) -> Result<()> {
        let started = Instant::now();
        self.load(is_thorough).await?;
        self.effort += started.elapsed();
        let (listed, roster) = (self.watcher.call_roll(files).await, group.roster());
        self.notes.old_hosts.add_among(&listed, &roster, files.client().ring()).await;
        let live = self.watcher.live_hosts();
        let folders =
            self.lists.mirrors.iter().filter_map(|one| Some((one.title(), one.aside_folder()?)));
        let (mut aside_folders, mut old_hosts) =
            (Vec::from_iter(folders), self.notes.old_hosts.clone());
        let read = move |home: &Home| {
            if !home.forgotten_hosts().is_disjoint(&live) {
                home.edit_forgotten_hosts(|hosts| hosts.retain(|host| !live.contains(host)))?;
            }
            if !old_hosts.is_empty() {
                // Stop expecting a release 0.1 host that is neither live nor in `peers.json`,
                // because a host is removed from that file when it announces that it is leaving.
                let known = home.peers()?.hosts();
                old_hosts.retain(&roster, |peer| {
                    live.contains(&peer) || known.iter().any(|host| host.id() == peer)
                });
            }
            aside_folders
                .retain(|(_, folder)| folder.read_dir().is_ok_and(|mut all| all.next().is_some()));
            let expectations = Expectations {
                own_host: home.node_id()?,
                forgotten: home.forgotten_hosts(),
                aside_folders,
            };
            Result::<_>::Ok((expectations, old_hosts))
        };
        (self.expectations, self.notes.old_hosts) = self.home.run(read).await?;
        Ok(())
    }

    /// Counts the copies of the lease sets that are due for a count, or with `is_thorough` of all
    /// lease sets.
    pub async fn count(&mut self, files: &Files, is_thorough: bool) -> Result<()> {
        let started = Instant::now();
        if !self.lists.titles.is_empty() {
            self.watcher
                .count(files, &self.home.run(Home::ledger_to_read).await?, is_thorough)
                .await;
        }
        self.effort += started.elapsed();
        Ok(())
    }

    /// The verdict on the evidence so far.
    pub fn verdict(&mut self, group: &Group, facts: &NodeFacts) -> Verdict {
        let (roster, replicas) = (group.roster(), group.ring().charter().replicas);
        let findings = self.findings(group, &facts.status);
        let mut others = words::of_node(&facts.status);
        others.extend(self.lists.mirrors.iter().filter_map(|mirror| {
            Some(words::mirror_behind(
                &mirror.full_title(),
                facts.mirror_troubles.get(&mirror.key())?,
            ))
        }));
        let mut hints = Vec::new();
        for concern in facts.concerns.iter().cloned() {
            match concern {
                Concern::Problem(reason) => others.push(reason),
                Concern::Hint(hint) => hints.push(hint),
            }
        }
        let mut verdict = self.conclude(findings, others, &roster, replicas, &facts.absences);
        verdict.hints.extend(hints);
        let together = Vec::from_iter(
            self.watcher.with_one_member().filter_map(|key| self.lists.titles.get(key)),
        );
        verdict
            .hints
            .extend(together.first().map(|title| words::with_one_member(title, together.len())));
        Verdict { checked_at: Some(unix_time().as_secs()), ..verdict }
    }

    /// The series that have this `trouble`.
    pub fn series_with(
        &mut self,
        trouble: Trouble,
        group: &Group,
        status: &Status,
    ) -> BTreeSet<String> {
        let series = |finding: Finding| match finding.matter {
            Matter::Content { series, trouble: found, .. } if found == trouble => Some(series),
            _ => None,
        };
        self.findings(group, status).into_iter().filter_map(series).collect()
    }

    /// Saves the notes if they have changed. A failure is only logged, because it merely makes a
    /// restarted node forget when each reason began.
    pub async fn save_notes(&mut self) {
        let mut notes = self.notes.clone();
        notes.since.retain(|key, _| !key.starts_with(&Level::Unknown.to_string()));
        if notes != self.saved_notes {
            self.saved_notes = notes.clone();
            if let Err(error) = self.home.run(move |home| home.write_json(NOTES_FILE, &notes)).await
            {
                tracing::debug!(error = report(&error), "cannot save the notes on health");
            }
        }
    }

    fn findings(&mut self, group: &Group, status: &Status) -> Vec<Finding> {
        let roster = group.roster();
        let listed = roster.members().flat_map(|member| member.hosts.iter().copied());
        let all = listed.chain(self.notes.old_hosts.expected(&roster));
        let hosts: BTreeSet<_> =
            all.filter(|host| !self.expectations.forgotten.contains(host)).collect();
        let live = self.watcher.live_hosts();
        let missed_at =
            |host: &PeerId| (*host, self.missed_at.get(host).copied().unwrap_or_else(Instant::now));
        self.missed_at = hosts.difference(&live).map(missed_at).collect();
        let has_just_lost = status.role != Role::Stopped
            && self.missed_at.values().any(|at| at.elapsed() < REPAIR_LAG);
        let is_repairing = has_just_lost || status.awaited_hosts > 0 || status.pending_repairs > 0;
        self.watcher.findings(&Baseline {
            replicas: group.ring().charter().replicas,
            hosts,
            is_repairing,
        })
    }

    fn conclude(
        &mut self,
        findings: Vec<Finding>,
        mut reasons: Vec<Reason>,
        roster: &Roster,
        replicas: u8,
        absences: &[(PeerId, u64)],
    ) -> Verdict {
        let mut verdict = Verdict { level: Level::Ok, ..Verdict::default() };
        reasons.extend(self.lists.damage.iter().map(|cause| words::damaged_file(cause)));
        for Finding { level, matter } in findings {
            match matter {
                Matter::RingSilent(cause) => reasons.push(words::ring_silent(&cause)),
                Matter::Uncounted(count) => reasons.push(words::uncounted(count)),
                Matter::FewCopies(expected) => {
                    verdict.hints.push(words::few_copies(expected, replicas))
                }
                // Skip the home's own node, because its problems are reported as separate reasons.
                Matter::Away { host, .. } if Some(host) == self.expectations.own_host => {}
                Matter::Away { host, live, expected } => {
                    let mut reason =
                        words::away(level, host, words::host_name(host, roster), live, expected);
                    let ago = absences
                        .iter()
                        .find(|(absent, _)| *absent == host)
                        .map_or(0, |(_, ago)| *ago);
                    reason.since = reason.since.saturating_sub(ago);
                    reasons.push(reason);
                }
                Matter::Content { series, id, trouble } => {
                    let title = self.lists.titles.get(&(series, id)).map_or("", |title| title);
                    reasons.push(words::content(level, title, id, trouble));
                }
            }
        }
        let (before, mut alike) =
            (std::mem::take(&mut self.notes.since), BTreeMap::<_, Vec<Reason>>::new());
        for mut reason in reasons {
            reason.since =
                before.get(&reason.key()).map_or(reason.since, |noted| reason.since.min(*noted));
            self.notes.since.insert(reason.key(), reason.since);
            alike.entry((reason.level, reason.kind as u8)).or_default().push(reason);
        }
        for mut reasons in alike.into_values() {
            let rest = reasons.split_off(reasons.len().min(MAX_ALIKE));
            reasons.extend(
                rest.first()
                    .map(|next| Reason { since: next.since, ..words::more_like(next, rest.len()) }),
            );
            for reason in reasons {
                match reason.level {
                    Level::Ok => verdict.hints.push(format!(
                        "Since {}, {}. {}.",
                        date(reason.since),
                        reason.message,
                        reason.advice
                    )),
                    _ => verdict.add(reason),
                }
            }
        }
        verdict.hints.extend(self.lists.conflicts.iter().take(MAX_ALIKE).cloned());
        verdict.hints.extend(self.expectations.aside_folders.iter().take(MAX_ALIKE).map(|(title, folder)| {
            format!("Files that were added to the mirror of `{title}` or changed there are in {}. Move or delete them.", Printable::path(folder))
        }));
        verdict
    }

    async fn load(&mut self, is_forced: bool) -> Result<()> {
        let loaded = self
            .loaded
            .filter(|(_, at)| !is_forced && at.elapsed() < RELOAD_EVERY)
            .map(|(stamp, _)| stamp);
        let read = move |home: &Home| {
            let stamp = home.lists_stamp();
            (stamp.is_none() || stamp != loaded)
                .then(|| Lists::read(home).map(|read| (stamp, read)))
                .transpose()
        };
        if let Some((stamp, (lists, watched))) = self.home.run(read).await? {
            self.watcher.watch(watched);
            (self.lists, self.loaded) = (lists, stamp.map(|stamp| (stamp, Instant::now())));
        }
        Ok(())
    }
}

impl Lists {
    /// Blocks on disk I/O.
    fn read(home: &Home) -> Result<(Self, Vec<Watched>)> {
        let (mut lists, mut watched) = (Self::default(), BTreeMap::<_, Watched>::new());
        let view = home.view()?;
        let old = lists
            .sound::<PublicationFile>(home.read_all("publications")?)
            .into_iter()
            .map(Publication::from);
        let mut publications: Vec<_> =
            old.filter(|own| !view.knows(own)).chain(view.publications()).collect();
        lists.conflicts = conflicts::describe(view.conflicts());
        lists.mirrors = lists.sound(home.read_all("mirrors")?);
        // Versions with the same content share one lease set, which takes the title of the newest
        // version and the longest of their leases.
        publications.sort_by_key(|own| own.version);
        for own in publications {
            let (series, selection) = (own.series(), Root::plain(own.id).into());
            let key = (series.clone(), own.id);
            let mut one = Watched {
                series,
                selection,
                lease: own.lease,
                leased_at: own.leased_at,
                has_parity: own.has_parity,
            };
            if let Some(other) = watched.remove(&key) {
                (one.lease, one.leased_at) =
                    (one.lease, one.leased_at).max((other.lease, other.leased_at));
                one.has_parity |= other.has_parity;
            }
            lists.titles.insert(key.clone(), own.title());
            watched.insert(key, one);
        }
        for mirror in &lists.mirrors {
            let Some(held) = mirror.held else { continue };
            let (series, selection) = (mirror.series(), mirror.selection(held.root()));
            let key = (series.clone(), held.id);
            lists.titles.insert(key.clone(), mirror.full_title());
            watched.insert(
                key,
                Watched {
                    series,
                    selection,
                    lease: Lease::YEAR,
                    leased_at: None,
                    has_parity: held.has_parity,
                },
            );
        }
        Ok((lists, watched.into_values().collect()))
    }

    fn sound<T>(&mut self, files: Vec<Result<T>>) -> Vec<T> {
        let noted =
            |file: Result<T>| file.inspect_err(|error| self.damage.push(report(error))).ok();
        files.into_iter().filter_map(noted).collect()
    }
}
