//! The node's settings: flags, remembered in `config.toml` under the same names.

use std::num::NonZeroU64;

use anyhow::{Context, Result};
use chordfs_chord::Addr;
use clap::{Args, ValueEnum};
use serde::{Deserialize, Serialize};
use toml_edit::DocumentMut;

use super::Home;
use crate::{
    failure::Exit,
    values::{Dialable, HttpAddr, Optional, Quota, Rate, Time, Weight, Written, one_or_many},
};

const FILE: &str = "config.toml";
const DEFAULT_QUOTA: u64 = 20 << 30;

#[derive(Args, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[command(next_help_heading = "Settings")]
pub struct Settings {
    /// Listen for peers here, on TCP and QUIC (repeatable) [default: port 7440, every interface]
    #[arg(long, value_name = "ADDR")]
    #[serde(deserialize_with = "one_or_many")]
    pub listen: Vec<Addr>,
    /// Tell peers to dial this address, as behind port forwarding; or `off` (repeatable)
    #[arg(long, value_name = "ADDR")]
    #[serde(deserialize_with = "one_or_many")]
    announce: Vec<Written<Optional<Dialable>>>,
    /// The most disk that the store takes [default: 20 GiB]
    #[arg(long, value_name = "SIZE")]
    quota: Option<Written<Quota>>,
    /// Take this many times the usual share of the ring, up to 16 [default: 1]
    #[arg(long, value_name = "N")]
    pub weight: Option<Written<Weight>>,
    /// How long an absent host is waited for before its copies are made again [default: 10m]
    #[arg(long, value_name = "TIME")]
    pub repair_after: Option<Written<Time>>,
    /// The most to send to peers in a second, or `off`
    #[arg(long, value_name = "SIZE")]
    limit_up: Option<Written<Optional<Rate>>>,
    /// The most to receive from peers in a second, or `off`
    #[arg(long, value_name = "SIZE")]
    limit_down: Option<Written<Optional<Rate>>>,
    /// Serve the gateway, the dashboard and metrics here, or `off`
    #[arg(long, value_name = "HOST:PORT")]
    pub http: Option<Written<Optional<HttpAddr>>>,
    /// Let other machines see these too
    #[arg(long, value_name = "AREA,…", value_delimiter = ',')]
    #[serde(deserialize_with = "one_or_many")]
    pub http_open: Vec<Area>,
}

/// A part of the HTTP server that only local clients see, unless the owner opens it.
#[derive(Clone, Copy, PartialEq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Area {
    /// The dashboard and its data
    Dashboard,
    /// /metrics
    Metrics,
    /// The content of a private ring
    Content,
    /// None of them
    Off,
}

impl Settings {
    pub fn quota(&self) -> u64 {
        self.quota.as_ref().map_or(DEFAULT_QUOTA, |quota| quota.value.0)
    }

    pub fn announce(&self) -> Vec<Addr> {
        self.announce.iter().filter_map(|addr| Some(addr.value.0.clone()?.0)).collect()
    }

    /// Up, then down.
    pub fn limits(&self) -> [Option<NonZeroU64>; 2] {
        [&self.limit_up, &self.limit_down].map(|limit| Some(limit.as_ref()?.value.0?.0))
    }

    pub fn http(&self) -> Option<Addr> {
        Some(self.http.clone()?.value.0?.0)
    }
}

impl Home {
    /// The saved settings, with those in `flags` in their place.
    pub fn settings(&self, flags: &Settings) -> Result<Settings> {
        Ok(toml_edit::de::from_document(self.config_with(flags)?)?)
    }

    /// Remembers `flags`, and leaves the rest of the file and its comments as they are.
    pub fn save_settings(&self, flags: &Settings) -> Result<()> {
        let text = self.config_with(flags)?.to_string();
        if text == self.config_text()? { Ok(()) } else { self.write(FILE, text.as_bytes()) }
    }

    fn config_with(&self, flags: &Settings) -> Result<DocumentMut> {
        let text = self.config_text()?;
        if let Err(error) = toml_edit::de::from_str::<Settings>(&text) {
            let before = text.get(..error.span().map_or(0, |span| span.start)).unwrap_or_default();
            let (path, line) = (self.path.join(FILE), before.matches('\n').count() + 1);
            let message = format!("{}, line {line}: {}", path.display(), error.message().trim());
            return Err(Exit::Usage.because(message));
        }
        let mut config: DocumentMut = text.parse()?;
        for (key, item) in toml_edit::ser::to_document(flags)?.iter() {
            let is_given =
                |value: &&toml_edit::Value| value.as_array().is_none_or(|all| !all.is_empty());
            if let Some(mut value) = item.as_value().filter(is_given).cloned() {
                if let Some(saved) = config.get(key).and_then(|saved| saved.as_value()) {
                    value.decor_mut().clone_from(saved.decor());
                }
                config[key] = value.into();
            }
        }
        Ok(config)
    }

    fn config_text(&self) -> Result<String> {
        let text = decode(&self.read(FILE)?.unwrap_or_default());
        text.with_context(|| {
            format!("{} is neither UTF-8 nor UTF-16", self.path.join(FILE).display())
        })
    }
}

/// Text as any editor may have saved it.
fn decode(bytes: &[u8]) -> Option<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, []) = bytes.as_chunks() else { return None };
        String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>()).ok()
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).ok()?,
    };
    Some(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}
