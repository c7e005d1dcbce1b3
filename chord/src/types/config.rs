//! The protocol's parameters.

use std::time::Duration;

/// How a host takes part in the ring. The defaults suit real networks.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// How many positions (virtual nodes) the host takes, from 1 to
    /// [`MAX_POSITIONS`](Self::MAX_POSITIONS). Its share of the keys grows in proportion.
    pub positions: usize,
    /// How many candidates each position is chosen from, from 1 to 32. With 1, the positions are
    /// random, as in the Chord paper.
    pub choices: usize,
    /// How many distinct hosts a successor list spans.
    pub successor_hosts: usize,
    /// With a density of `d`, each finger reaches `1 + 1/d` times as far as the previous finger.
    /// The finger table in the Chord paper has a density of 1.
    pub finger_density: u32,
    /// How many candidates for a finger are compared by round-trip time, to pick the fastest. With
    /// 1, the first candidate is taken.
    pub finger_choices: usize,
    /// The time between two checks of a position's successor.
    pub stabilize_every: Duration,
    /// The time between the refresh of one finger and the next.
    pub fix_finger_every: Duration,
    /// The longest time between two checks that a previously known host is still in the same ring.
    pub probe_every: Duration,
    /// The idle timeout of ring calls: how long a host may stay silent before it counts as dead.
    pub patience: Duration,
    /// Seeds the host's random choices, to make a run reproducible.
    pub seed: Option<u64>,
}

impl Config {
    /// The most positions that one host takes.
    pub const MAX_POSITIONS: usize = 128;
}

impl Default for Config {
    fn default() -> Self {
        Self {
            positions: 8,
            choices: 32,
            successor_hosts: 16,
            finger_density: 8,
            finger_choices: 3,
            // A silent host is out of the ring after one stabilize interval and two timeouts. First
            // its predecessor times out on it. Then its successor times out on it too, before
            // accepting that predecessor.
            stabilize_every: Duration::from_secs(3),
            patience: Duration::from_secs(5),
            fix_finger_every: Duration::from_secs(15),
            probe_every: Duration::from_secs(15),
            seed: None,
        }
    }
}
