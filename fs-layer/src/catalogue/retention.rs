//! Which versions of a name stay. Nothing here does I/O.

use std::{collections::BTreeSet, num::NonZeroU32, time::Duration};

use serde::{Deserialize, Serialize};

use super::publication::Publication;

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;
/// Thinning keeps this many of the newest versions.
const NEWEST_UNTHINNED: usize = 10;
/// It also keeps the last version of each period, for so many of those periods.
const THINNING: [(u64, u64); 3] = [(HOUR, 24), (DAY, 30), (30 * DAY, 12)];

/// A version that one of under half its size has replaced may be the last before an accident. Thinning keeps this many
/// of the newest such versions, for this long.
const BEFORE_LOSSES: (usize, u64) = (5, 30 * DAY);

/// The rule by which the versions of a name are kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Retention {
    /// Every version that somebody has published stays. Those that a watched folder has made are thinned out
    /// as they age.
    #[default]
    Thinned,
    /// Every version stays.
    All,
    /// The newest N versions stay, and so do the newest N different contents that are not empty. A job that
    /// publishes the same content again, or fails and publishes an empty file, pushes no real history out.
    Newest(NonZeroU32),
    /// A version stays until it has been out of date for this long.
    For(Duration),
}

impl Retention {
    /// The numbers of those of `versions` that stay at the Unix time `now`. `versions` has the newest first.
    pub(super) fn kept(self, versions: &[&Publication], now: u64) -> BTreeSet<u64> {
        let time = |own: &Publication| own.leased_at.unwrap_or(now);
        let (mut contents, mut periods) = (BTreeSet::new(), BTreeSet::new());
        let mut losses = 0;
        let last_real = versions.iter().position(|own| !own.is_empty());
        let is_kept = |(age, own): &(usize, &&Publication)| {
            let replaced_at = age.checked_sub(1).map_or(u64::MAX, |newer| time(versions[newer]));
            // Counting from the replacement keeps what the name led to at any moment of that time.
            let is_within = |seconds| now.saturating_sub(replaced_at) < seconds;
            let stays = match self {
                Self::All => true,
                Self::Newest(count) => {
                    let count = count.get() as usize;
                    (!own.is_empty() && contents.len() < count && contents.insert(own.id))
                        || *age < count
                }
                Self::For(age) => is_within(age.as_secs()),
                Self::Thinned => {
                    let mut ends_period = false;
                    for (length, count) in THINNING {
                        ends_period |= periods.insert((length, time(own) / length))
                            && is_within(length * count);
                    }
                    let has_halved = age
                        .checked_sub(1)
                        .is_some_and(|newer| versions[newer].bytes < own.bytes.div_ceil(2));
                    losses += usize::from(has_halved);
                    let precedes_loss =
                        has_halved && losses <= BEFORE_LOSSES.0 && is_within(BEFORE_LOSSES.1);
                    ends_period || precedes_loss || *age < NEWEST_UNTHINNED || !own.is_automatic
                }
            };
            stays || *age == 0 || Some(*age) == last_real
        };
        versions.iter().enumerate().filter(is_kept).filter_map(|(_, own)| own.version).collect()
    }
}

#[cfg(test)]
mod tests {
    use chordfs_blockstore::{BlockHash, Lease, RingTag};

    use super::*;
    use crate::{Link, Pointer};

    /// Versions 1 and up, published at `times`, with the newest first.
    fn versions(times: impl Iterator<Item = u64>, is_automatic: bool) -> Vec<Publication> {
        let version = |(time, number): (u64, u64)| {
            let id = BlockHash::of(&number.to_be_bytes());
            let (key, file_name, addrs, ring) = (None, Vec::new(), Vec::new(), RingTag::SENDER);
            let link = Link {
                pointer: Pointer::Id(id),
                key,
                file_name,
                is_executable: false,
                ring,
                addrs,
            };
            let plain = Publication::new(id, link, 1, Lease::YEAR);
            Publication { version: Some(number), leased_at: Some(time), is_automatic, ..plain }
        };
        let mut all: Vec<_> = times.zip(1..).map(version).collect();
        all.reverse();
        all
    }

    fn kept(rule: Retention, versions: &[Publication], now: u64) -> Vec<u64> {
        rule.kept(&Vec::from_iter(versions), now).into_iter().collect()
    }

    #[test]
    fn an_age_keeps_what_the_name_led_to_at_its_start_and_never_only_an_empty_version() {
        let mut all = versions([0, 10, 50, 95].map(|day| day * DAY).into_iter(), false);
        let month = Retention::For(Duration::from_secs(30 * DAY));
        assert_eq!(kept(month, &all, 100 * DAY), [3, 4]);
        assert_eq!(kept(month, &all, 1000 * DAY), [4]);
        all[0].bytes = 0;
        assert_eq!(kept(month, &all, 1000 * DAY), [3, 4]);
    }

    #[test]
    fn thinning_spares_the_last_version_before_a_large_deletion_for_a_month() {
        let mut all = versions(0..30, true);
        all[24..].iter_mut().for_each(|own| own.bytes = 1000);
        assert_eq!(kept(Retention::Thinned, &all, 29 * DAY)[..2], [6, 21]);
        assert_eq!(kept(Retention::Thinned, &all, 31 * DAY)[0], 21);
    }

    #[test]
    fn two_years_of_watching_leave_under_eighty_versions_that_reach_back_a_year() {
        let (end, times) = (730 * DAY, || (0..730 * DAY).step_by(900));
        let all = versions(times(), true);
        let left = kept(Retention::Thinned, &all, end);
        assert!((60..80).contains(&left.len()), "{}", left.len());
        assert!((330 * DAY..=365 * DAY).contains(&(end - left[0] * 900)), "{left:?}");
        assert_eq!(kept(Retention::Thinned, &versions(times(), false), end).len(), all.len());
        assert_eq!(kept(Retention::All, &all, end).len(), all.len());
    }
}
