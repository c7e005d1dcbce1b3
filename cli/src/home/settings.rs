//! The node's settings, which `config.toml` remembers under the names of their flags.

use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, Read},
    num::NonZeroU64,
    time::Duration,
};

use chordfs_chord::Addr;
use serde::{Deserialize, Serialize, de::IntoDeserializer};
use serde_json::Value;
use toml_edit::DocumentMut;

use super::{
    Home,
    hours::Hours,
    values::{
        BaseUrl, Dialable, Domain, HttpAddr, MemberLabel, Optional, Quota, Rate, Switch, Time,
        Weight, Written, one_or_many,
    },
};
use crate::{
    error::{Error, IoContext, Result},
    text::{doubt_about_time, invalid, rate},
};

const FILE: &str = "config.toml";
const NEW_LABEL_MARK: &str = "new-label";
const MAX_FILE_LEN: u64 = 1 << 20;
const DEFAULT_QUOTA: u64 = 20 << 30;

/// The settings of a node. Any setting that is not set here comes from the home's `config.toml`.
///
/// ```
/// let mut settings = chordfs::Settings::default();
/// settings.set("quota", "100 GiB")?.set("limit-up", "2M")?;
/// assert!(settings.set("quota", "plenty").is_err());
/// # Ok::<(), chordfs::Error>(())
/// ```
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Settings {
    label: Option<Written<Optional<MemberLabel>>>,
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) listen: Vec<Addr>,
    #[serde(deserialize_with = "one_or_many")]
    announce: Vec<Written<Optional<Dialable>>>,
    quota: Option<Written<Quota>>,
    weight: Option<Written<Weight>>,
    repair_after: Option<Written<Time>>,
    limit_up: Option<Written<Optional<Rate>>>,
    limit_down: Option<Written<Optional<Rate>>>,
    limit_hours: Option<Written<Optional<Hours>>>,
    relay: Option<Switch>,
    parity: Option<Switch>,
    times: Option<Switch>,
    share: Option<Switch>,
    port_map: Option<Switch>,
    lan: Option<Switch>,
    rendezvous: Option<Switch>,
    on_health: Option<Written<Optional<String>>>,
    http: Option<Written<Optional<HttpAddr>>>,
    #[serde(deserialize_with = "one_or_many")]
    http_open: Vec<Area>,
    web_address: Option<Written<Optional<BaseUrl>>>,
    site_domain: Option<Written<Optional<Domain>>>,
}

/// A part of the HTTP server that only local clients see, unless the owner opens it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Area {
    /// The dashboard and its data.
    Dashboard,
    /// `/metrics`.
    Metrics,
    /// The content of a private ring.
    Content,
    /// Opens none of the areas.
    Off,
}

impl Settings {
    /// Sets `name` to `value`, both written as in `config.toml`. If the setting is a list, this
    /// adds one entry to it.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`], which says what was expected.
    pub fn set(&mut self, name: &str, value: &str) -> Result<&mut Self> {
        match name {
            "label" => self.label = Some(value.parse()?),
            "listen" => self.listen.push(value.parse::<Addr>().map_err(as_invalid)?),
            "announce" => self.announce.push(value.parse()?),
            "quota" => self.quota = Some(value.parse()?),
            "weight" => self.weight = Some(value.parse()?),
            "repair-after" => self.repair_after = Some(value.parse()?),
            "limit-up" => self.limit_up = Some(value.parse()?),
            "limit-down" => self.limit_down = Some(value.parse()?),
            "limit-hours" => self.limit_hours = Some(value.parse()?),
            "relay" => self.relay = Some(value.parse()?),
            "parity" => self.parity = Some(value.parse()?),
            "times" => self.times = Some(value.parse()?),
            "share" => self.share = Some(value.parse()?),
            "port-map" => self.port_map = Some(value.parse()?),
            "lan" => self.lan = Some(value.parse()?),
            "rendezvous" => self.rendezvous = Some(value.parse()?),
            "on-health" => {
                chordfs_platform::process::shell(value).map_err(as_invalid)?;
                self.on_health = value.parse().ok();
            }
            "http" => self.http = Some(value.parse()?),
            "http-open" => {
                let area = Area::deserialize(value.into_deserializer());
                self.http_open.push(area.map_err(as_invalid::<serde::de::value::Error>)?);
            }
            "web-address" => self.web_address = Some(value.parse()?),
            "site-domain" => self.site_domain = Some(value.parse()?),
            _ => {
                let names = Vec::from_iter(Self::default().as_written().into_keys()).join(", ");
                return Err(invalid(format!("there is no setting `{name}`; there are {names}")));
            }
        }
        Ok(self)
    }

    /// Every setting by its name, with its values as they were written. A setting that has its default has none.
    pub fn as_written(&self) -> BTreeMap<String, Vec<String>> {
        let text = |value: Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
        let texts = |value| match value {
            Value::Null => Vec::new(),
            Value::Array(values) => values.into_iter().map(text).collect(),
            value => vec![text(value)],
        };
        let Ok(Value::Object(all)) = serde_json::to_value(self) else { return BTreeMap::new() };
        all.into_iter().map(|(name, value)| (name, texts(value))).collect()
    }

    /// Whether a running node takes up a new value of the setting `name`. For the others, it must open its ports or
    /// take its positions anew.
    pub(crate) fn changes_in_place(name: &str) -> bool {
        !["listen", "announce", "weight", "repair-after", "relay", "http"].contains(&name)
    }

    pub(crate) fn is_list(name: &str) -> bool {
        ["listen", "announce", "http-open"].contains(&name)
    }

    /// Whether other machines may see `area`.
    pub fn is_open(&self, area: Area) -> bool {
        self.http_open.contains(&area)
    }

    /// Sentences for the node's log that say how it interpreted the settings that are easy to get
    /// wrong: the rate limits and `repair-after`.
    pub fn readings(&self) -> Vec<String> {
        let hours = self.limit_hours.as_ref().filter(|hours| hours.value.0.is_some());
        let when = hours.map(|hours| format!(" during {}", hours.text)).unwrap_or_default();
        let limits = [("limit-up", &self.limit_up), ("limit-down", &self.limit_down)];
        let mut readings = Vec::from_iter(limits.into_iter().filter_map(|(name, limit)| {
            Some(format!("{name} is {}{when}.", rate(limit.as_ref()?.value.0?.0.get())))
        }));
        if hours.is_some() {
            let effect = match (readings.is_empty(), self.are_limits_in_force()) {
                (true, _) => "has no effect until limit-up or limit-down is set",
                (false, true) => "includes this moment, so the limits apply now",
                (false, false) => "does not include this moment, so there is no limit now",
            };
            readings.push(format!("limit-hours {effect}."));
        }
        let doubt = self.repair_after.as_ref().and_then(|time| doubt_about_time(&time.text));
        readings.extend(doubt.map(|doubt| format!("repair-after {doubt}.")));
        readings
    }

    pub(crate) fn label(&self) -> Option<&str> {
        Some(&self.label.as_ref()?.value.0.as_ref()?.0)
    }

    pub(crate) fn quota(&self) -> u64 {
        self.quota.as_ref().map_or(DEFAULT_QUOTA, |quota| quota.value.0)
    }

    pub(crate) fn announce(&self) -> Vec<Addr> {
        self.announce.iter().filter_map(|addr| Some(addr.value.0.clone()?.0)).collect()
    }

    /// The number of virtual nodes that the `weight` setting stands for.
    pub(crate) fn positions(&self) -> Option<usize> {
        Some(self.weight.as_ref()?.value.0)
    }

    pub(crate) fn repair_after(&self) -> Option<Duration> {
        Some(self.repair_after.as_ref()?.value.0)
    }

    /// The limit on sending at this time of day.
    pub(crate) fn limit_up(&self) -> Option<NonZeroU64> {
        Some(self.limit_up.as_ref()?.value.0?.0).filter(|_| self.are_limits_in_force())
    }

    /// The limit on receiving at this time of day.
    pub(crate) fn limit_down(&self) -> Option<NonZeroU64> {
        Some(self.limit_down.as_ref()?.value.0?.0).filter(|_| self.are_limits_in_force())
    }

    pub(crate) fn are_limits_in_force(&self) -> bool {
        let hours = self.limit_hours.as_ref().and_then(|hours| hours.value.0.as_ref());
        hours.is_none_or(Hours::include_now)
    }

    pub(crate) fn relays(&self) -> bool {
        self.relay.is_none_or(|switch| switch.0)
    }

    pub(crate) fn adds_parity(&self) -> bool {
        self.parity.is_some_and(|switch| switch.0)
    }

    pub(crate) fn keeps_times(&self) -> bool {
        self.times.is_some_and(|switch| switch.0)
    }

    pub(crate) fn shares(&self) -> bool {
        self.share.is_none_or(|switch| switch.0)
    }

    pub(crate) fn maps_port(&self) -> bool {
        self.port_map.is_some_and(|switch| switch.0)
    }

    pub(crate) fn uses_lan(&self) -> bool {
        self.lan.is_none_or(|switch| switch.0)
    }

    pub(crate) fn is_at_rendezvous(&self) -> bool {
        self.rendezvous.is_some_and(|switch| switch.0)
    }

    /// Whether the home looks up the hosts whose own members have turned the rendezvous on.
    pub(crate) fn asks_at_rendezvous(&self) -> bool {
        self.rendezvous.is_none_or(|switch| switch.0)
    }

    pub(crate) fn on_health(&self) -> Option<&str> {
        self.on_health.as_ref()?.value.0.as_deref().filter(|command| !command.trim().is_empty())
    }

    pub(crate) fn http(&self) -> Option<Addr> {
        Some(self.http.clone()?.value.0?.0)
    }

    pub(crate) fn web_address(&self) -> Option<&str> {
        Some(&self.web_address.as_ref()?.value.0.as_ref()?.0)
    }

    #[cfg(feature = "http")]
    pub(crate) fn site_domain(&self) -> Option<&str> {
        Some(&self.site_domain.as_ref()?.value.0.as_ref()?.0)
    }
}

fn as_invalid<E: std::error::Error>(error: E) -> Error {
    invalid(error.to_string())
}

impl Home {
    /// The saved settings, overridden by the settings in `flags`.
    pub(crate) fn settings(&self, flags: &Settings) -> Result<Settings> {
        toml_edit::de::from_document(self.config_with(flags)?).map_err(as_invalid)
    }

    /// Whether `set` has changed the label, and the ring has not been told. Only such a label is announced without a node,
    /// because the member may since have chosen another on a second machine.
    pub(crate) fn has_new_label(&self) -> bool {
        self.path.join(NEW_LABEL_MARK).exists()
    }

    pub(crate) fn mark_label_as_new(&self, is_new: bool) -> Result<()> {
        if is_new { self.write(NEW_LABEL_MARK, b"") } else { self.remove(NEW_LABEL_MARK) }
    }

    /// Saves `flags` in `config.toml`, and leaves the rest of the file and its comments as they
    /// are.
    pub(crate) fn save_settings(&self, flags: &Settings) -> Result<()> {
        let text = self.config_with(flags)?.to_string();
        if text == self.config_text()? { Ok(()) } else { self.write(FILE, text.as_bytes()) }
    }

    /// Gives the setting `name` the `values`, or its default if there are none.
    pub(crate) fn save_setting(&self, name: &str, values: &[String]) -> Result<()> {
        let mut given = Settings::default();
        values.iter().try_for_each(|value| given.set(name, value).map(drop))?;
        let _lock = self.lock_for_editing()?;
        let mut config = self.config_with(&given)?;
        if values.is_empty() {
            config.remove(name);
        }
        self.write(FILE, config.to_string().as_bytes())
    }

    fn config_with(&self, flags: &Settings) -> Result<DocumentMut> {
        let text = self.config_text()?;
        if let Err(error) = toml_edit::de::from_str::<Settings>(&text) {
            let before = text.get(..error.span().map_or(0, |span| span.start)).unwrap_or_default();
            return Err(Error::InvalidConfig {
                path: self.path.join(FILE),
                line: before.matches('\n').count() + 1,
                problem: error.message().trim().into(),
            });
        }
        let mut config: DocumentMut = text.parse().map_err(as_invalid)?;
        for (key, item) in toml_edit::ser::to_document(flags).map_err(as_invalid)?.iter() {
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
        let (path, mut bytes) = (self.path.join(FILE), Vec::new());
        match File::open(&path).and_then(|file| file.take(MAX_FILE_LEN + 1).read_to_end(&mut bytes))
        {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(String::new()),
            Ok(len) if len as u64 > MAX_FILE_LEN => Err(Error::InvalidConfig {
                path,
                line: 1,
                problem: "the file is over 1 MiB, too long for settings".into(),
            }),
            read => read
                .cannot("read", &path)
                .and_then(|_| decode(&bytes).ok_or(Error::ConfigEncoding(path))),
        }
    }
}

/// Decodes text however an editor saved it: as UTF-8 or UTF-16, with or without a byte order mark,
/// and with any line endings.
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
