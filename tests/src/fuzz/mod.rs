//! Fuzz targets, which feed arbitrary bytes to the parsers. Each target must return, and no task
//! may panic.
//!
//! A call that reads the input may fail, so its result is ignored. Every other step is setup and
//! must succeed, because the target could otherwise pass without reaching its parser.

mod content;
mod home;
mod peers;
mod text;

use anyhow::Result;
use chordfs_blockstore::Settings;
use chordfs_chord::Config;
use serde::{Serialize, Serializer, ser::SerializeTuple};

pub use self::{
    content::{manifest, parity, records},
    home::{ledger, pack, segment},
    peers::{frame, relay, roster, swarm, wire},
    text::{link, secrets, settings},
};
use crate::{simulate, storage::Storage};

/// The name of a fuzz target, and its function.
pub type FuzzTarget = (&'static str, fn(&[u8]));

/// Every target.
pub const TARGETS: [FuzzTarget; 14] = [
    ("frame", frame),
    ("ledger", ledger),
    ("link", link),
    ("manifest", manifest),
    ("pack", pack),
    ("parity", parity),
    ("records", records),
    ("relay", relay),
    ("roster", roster),
    ("secrets", secrets),
    ("segment", segment),
    ("settings", settings),
    ("swarm", swarm),
    ("wire", wire),
];

/// Encodes as exactly these bytes.
struct Raw<'a>(&'a [u8]);

impl Serialize for Raw<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut bytes = serializer.serialize_tuple(self.0.len())?;
        self.0.iter().try_for_each(|byte| bytes.serialize_element(byte))?;
        bytes.end()
    }
}

fn run(target: impl Future<Output = Result<()>>) {
    simulate(target).expect("the steps that do not depend on the input succeed");
}

async fn lone_host() -> Result<Storage> {
    let mut config = Config::default();
    (config.positions, config.choices) = (2, 1);
    Storage::of(1, 1, config, Settings::default()).await
}
