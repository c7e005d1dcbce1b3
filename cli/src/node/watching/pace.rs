//! Deciding when a watched folder has come to rest. Nothing here does I/O.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

/// A file has come to rest once it has not changed for this long.
pub const REST: Duration = Duration::from_secs(2);
/// Changes that never pause for `REST` are looked at after this long all the same.
pub const LONGEST_BURST: Duration = Duration::from_secs(150);
/// A file that has kept changing for this long no longer holds the others back.
const RESTLESS_AFTER: Duration = Duration::from_secs(6);
/// A file that has been saved this often, with no pause of `SLOW_PACE`, causes a version only once in `SLOW_PACE`.
const BUSY_AFTER: u32 = 10;
const SLOW_PACE: Duration = Duration::from_secs(15 * 60);
/// A folder may have this many versions more than one in each `SLOW_PACE`. Every version takes an entry in the
/// catalogue for good.
const SPARE_VERSIONS: u32 = 100;
/// Changes to further paths count as changes to one path.
const MAX_PATHS: usize = 4096;

pub struct Pace {
    paths: HashMap<PathBuf, Activity>,
    /// The first and the last change to a path that did not fit into `paths`.
    others: Option<(Instant, Instant)>,
    last_look: Instant,
    /// When the versions so far would have been made at the slow pace.
    paid_up_at: Instant,
}

struct Activity {
    /// When the present run of changes began, and when it had its last.
    since: Instant,
    last: Instant,
    runs: u32,
    /// When it first changed after the last look.
    pending_since: Option<Instant>,
}

impl Activity {
    fn is_restless(&self, now: Instant) -> bool {
        self.last - self.since > RESTLESS_AFTER && now < self.last + REST
    }
}

impl Pace {
    pub fn new(now: Instant) -> Self {
        Self { paths: HashMap::new(), others: None, last_look: now, paid_up_at: now }
    }

    pub fn note_change(&mut self, path: &Path, now: Instant) {
        if self.paths.len() >= MAX_PATHS && !self.paths.contains_key(path) {
            self.others = Some((self.others.map_or(now, |(first, _)| first), now));
            return;
        }
        let new = Activity { since: now, last: now, runs: 1, pending_since: None };
        let own = self.paths.entry(path.into()).or_insert(new);
        if now > own.last + REST {
            (own.since, own.runs) =
                (now, if now > own.last + SLOW_PACE { 1 } else { own.runs + 1 });
        }
        own.last = now;
        own.pending_since.get_or_insert(now);
    }

    /// When the folder should be looked at, as far as can be told `now`. `None` if no change is waiting.
    pub fn due(&self, now: Instant) -> Option<Instant> {
        let (mut burst, mut later) = (self.others, None::<Instant>);
        for own in self.paths.values() {
            let Some(pending_since) = own.pending_since else { continue };
            let at = match own {
                _ if own.runs > BUSY_AFTER => self.last_look + SLOW_PACE,
                _ if own.is_restless(now) => own.last + REST,
                _ => {
                    let (first, last) = burst.unwrap_or((pending_since.max(own.since), own.last));
                    burst = Some((first.min(pending_since.max(own.since)), last.max(own.last)));
                    continue;
                }
            };
            later = Some(later.map_or(at, |other| other.min(at)));
        }
        burst.map(|(first, last)| (last + REST).min(first + LONGEST_BURST)).or(later)
    }

    /// Whether changes are waiting only because their files are saved so often.
    pub fn is_putting_off(&self) -> bool {
        self.paths.values().any(|own| own.runs > BUSY_AFTER && own.pending_since.is_some())
    }

    /// Whether there is no point in waiting for the file at `path`.
    pub fn is_restless(&self, path: &Path, now: Instant) -> bool {
        self.paths.get(path).is_some_and(|own| own.is_restless(now) || own.runs > BUSY_AFTER)
    }

    /// Notes that the folder is being looked at. Files that have yet to come to rest stay pending.
    pub fn note_look(&mut self, now: Instant) {
        (self.last_look, self.others) = (now, None);
        let is_full = self.paths.len() >= MAX_PATHS;
        self.paths.retain(|_, own| {
            own.pending_since = own.pending_since.filter(|_| now < own.last + REST).map(|_| now);
            own.pending_since.is_some()
                || (now < own.last + SLOW_PACE && (own.runs > 1 || !is_full))
        });
    }

    pub fn note_version(&mut self, now: Instant) {
        self.paid_up_at = self.paid_up_at.max(now) + SLOW_PACE;
    }

    /// How long the next version must wait.
    pub fn wait_for_version(&self, now: Instant) -> Duration {
        self.paid_up_at.saturating_duration_since(now + SLOW_PACE * SPARE_VERSIONS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds at which the folder is looked at, if `changed` names the files that change in each second.
    fn looks(seconds: u64, changed: impl Fn(u64) -> Vec<String>) -> Vec<u64> {
        let start = Instant::now();
        let mut pace = Pace::new(start);
        let is_looked_at = |second: &u64| {
            let now = start + Duration::from_secs(*second);
            changed(*second).iter().for_each(|path| pace.note_change(path.as_ref(), now));
            pace.due(now).is_some_and(|due| due <= now).then(|| pace.note_look(now)).is_some()
        };
        (0..seconds).filter(is_looked_at).collect()
    }

    fn when(is_so: bool, path: impl ToString) -> Vec<String> {
        Vec::from_iter(is_so.then(|| path.to_string()))
    }

    #[test]
    fn a_burst_is_one_version_unless_it_never_ends() {
        assert_eq!(looks(200, |second| when(second < 60, second)), [61]);
        assert_eq!(looks(320, |second| when(true, second)), [150, 300]);
        assert_eq!(looks(9, |second| (0..9000).flat_map(|n| when(second < 3, n)).collect()), [4]);
    }

    #[test]
    fn a_file_that_never_rests_holds_no_other_back_and_is_taken_when_it_does() {
        let changed = |second| [when(second < 500, "log"), when(second == 100, "photo")].concat();
        assert_eq!(looks(600, changed), [102, 501]);
    }

    #[test]
    fn a_file_that_is_saved_all_day_slows_only_itself() {
        let changed = |second| [when(second % 5 == 0, "db"), when(second == 301, "photo")].concat();
        assert_eq!(looks(1300, changed)[BUSY_AFTER as usize..], [303, 1203]);
    }

    #[test]
    fn a_folder_that_has_used_up_its_spare_versions_goes_on_at_the_slow_pace() {
        let now = Instant::now();
        let mut pace = Pace::new(now);
        (0..SPARE_VERSIONS).for_each(|_| pace.note_version(now));
        assert_eq!(pace.wait_for_version(now), Duration::ZERO);
        pace.note_version(now);
        assert_eq!(pace.wait_for_version(now), SLOW_PACE);
    }
}
