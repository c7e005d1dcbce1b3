//! Readers who serve each other.

use std::time::Duration;

use anyhow::{Result, ensure};
use chordfs_tests::{
    crowd::{Conduct, Crowd, Outcome, UPLINK},
    simulate,
};

const BYTES: usize = 16 << 20;

/// The least time in which the three hosts could serve all the `readers` themselves.
fn by_hosts_alone(readers: usize) -> f64 {
    (readers * BYTES) as f64 / (3 * UPLINK) as f64
}

fn rush(honest: usize, others: &[Conduct]) -> Result<(Crowd, Outcome)> {
    let readers = [others, &vec![Conduct::Honest; honest]].concat();
    let crowd = Crowd { bytes: BYTES, readers, spacing: Duration::from_millis(10) };
    simulate(crowd.run(1)).map(|outcome| (crowd, outcome))
}

#[test]
fn a_crowd_uses_most_of_its_uplinks() -> Result<()> {
    let (crowd, outcome) = rush(12, &[])?;
    ensure!(outcome.mean_seconds < 1.8 * crowd.least_seconds(), "{outcome:?}");
    ensure!(rush(12, &[])?.1.mean_seconds == outcome.mean_seconds, "the run does not repeat");
    Ok(())
}

#[test]
fn a_newcomer_to_a_crowd_does_not_begin_at_the_hosts() -> Result<()> {
    let stream = |count| {
        let (readers, spacing) = (vec![Conduct::Honest; count], Duration::from_millis(250));
        simulate(Crowd { bytes: BYTES, readers, spacing }.run(1))
    };
    let (few, many) = (stream(12)?, stream(80)?);
    ensure!(many.mean_seconds < 1.5 * few.mean_seconds, "{few:?}, then {many:?}");
    Ok(())
}

#[test]
fn a_crowd_still_helps_itself_when_a_quarter_misbehaves() -> Result<()> {
    let vanishes = Conduct::Vanishes(Duration::from_secs(4));
    for conduct in
        [Conduct::Lies, Conduct::Stalls, Conduct::KeepsTickets, Conduct::Unreachable, vanishes]
    {
        let (_, outcome) = rush(9, &[conduct; 3])?;
        ensure!(outcome.mean_seconds < 0.7 * by_hosts_alone(12), "{conduct:?}: {outcome:?}");
    }
    Ok(())
}

#[test]
fn the_hosts_serve_a_reader_whose_neighbours_all_fail_it() -> Result<()> {
    for conduct in [Conduct::Lies, Conduct::Stalls] {
        let (_, outcome) = rush(1, &[conduct; 3])?;
        ensure!(outcome.slowest_seconds < 1.3 * by_hosts_alone(4), "{conduct:?}: {outcome:?}");
    }
    Ok(())
}

#[test]
fn a_reader_that_does_not_share_is_unknown_to_the_trackers() -> Result<()> {
    let (_, outcome) = rush(0, &[Conduct::Private; 2])?;
    ensure!(outcome.tracker_requests == 0.0 && outcome.hosts_share >= 1.0, "{outcome:?}");
    Ok(())
}
