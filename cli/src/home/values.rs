//! The values of settings, which parse from the same text in a flag and in `config.toml`.

use std::{fmt, marker::PhantomData, num::NonZeroU64, str::FromStr, time::Duration};

use chordfs_blockstore::Store;
use chordfs_chord::{Addr, Config, group::Roster};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::{
    error::Error,
    text::{invalid, parse_peer_addr, parse_size, parse_time},
};

/// The lowest rate limit, in bytes per second. With a lower limit, transfers that share it would be
/// mistaken for stalled.
const MIN_RATE: u64 = 32 << 10;

/// A value together with the text that it was parsed from, so that it is saved as the user wrote
/// it.
#[derive(Clone, Debug)]
pub struct Written<T> {
    pub text: String,
    pub value: T,
}

/// A value, or `off`.
#[derive(Clone, Debug)]
pub struct Optional<T>(pub Option<T>);

#[derive(Clone, Copy, Debug)]
pub struct Quota(pub u64);

/// A rate in bytes per second.
#[derive(Clone, Copy, Debug)]
pub struct Rate(pub NonZeroU64);

#[derive(Clone, Copy, Debug)]
pub struct Time(pub Duration);

/// A weight, as the number of ring positions that it stands for.
#[derive(Clone, Copy, Debug)]
pub struct Weight(pub usize);

/// An address that others can dial.
#[derive(Clone, Debug)]
pub struct Dialable(pub Addr);

/// A `HOST:PORT` to serve HTTP on.
#[derive(Clone, Debug)]
pub struct HttpAddr(pub Addr);

/// The start of the URLs at which visitors reach the gateway, without a final slash.
#[derive(Clone, Debug)]
pub struct BaseUrl(pub String);

/// A domain in lower case, perhaps with a port.
#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "http"), expect(dead_code, reason = "only HTTP uses it"))]
pub struct Domain(pub String);

/// A member's human-readable name.
#[derive(Clone, Debug)]
pub struct MemberLabel(pub String);

/// `on` or `off`. In the file it may also be `true` or `false`.
#[derive(Clone, Copy, Debug)]
pub struct Switch(pub bool);

impl FromStr for Switch {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text.trim().to_ascii_lowercase().as_str() {
            "on" | "true" | "yes" => Ok(Self(true)),
            "off" | "false" | "no" => Ok(Self(false)),
            _ => Err(invalid("expected `on` or `off`")),
        }
    }
}

impl Serialize for Switch {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(if self.0 { "on" } else { "off" })
    }
}

impl<'de> Deserialize<'de> for Switch {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "expected `on` or `off`")]
        enum Form {
            Bool(bool),
            Text(String),
        }
        match Form::deserialize(deserializer)? {
            Form::Bool(is_on) => Ok(Self(is_on)),
            Form::Text(text) => text.parse().map_err(de::Error::custom),
        }
    }
}

impl FromStr for MemberLabel {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let (label, most) = (text.trim(), Roster::MAX_LABEL_LEN);
        if label.is_empty() || label.len() > most || label.contains(char::is_control) {
            return Err(invalid(format!("a label is one line of 1 to {most} bytes, or `off`")));
        }
        Ok(Self(label.into()))
    }
}

impl FromStr for Quota {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match parse_size(text)? {
            ..Store::MIN_QUOTA => {
                Err(invalid(format!("a quota is at least {} MiB", Store::MIN_QUOTA >> 20)))
            }
            bytes => Ok(Self(bytes)),
        }
    }
}

impl FromStr for Rate {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse_size = |text: &str| {
            parse_size(text).map_err(|_| invalid("expected a rate, such as 1.5 MB/s or 8 Mbit/s"))
        };
        let text = text.trim();
        let (unit, lower) = (
            text.trim_start_matches(|letter: char| !letter.is_alphabetic()),
            text.to_ascii_lowercase(),
        );
        let bits = ["bit", "bits", "bit/s", "bits/s"]
            .iter()
            .find_map(|unit| lower.strip_suffix(unit))
            .or(text.strip_suffix("bps"));
        let rate = match (bits, text.strip_suffix("b/s")) {
            (Some(bits), _) => parse_size(bits)? / 8,
            // `b/s` means bits only if the unit starts with a capital, because someone who types
            // all in lower case may well mean bytes by `mb/s`. `kb/s` also means bits, because the
            // correct symbol for a kilobit has no capital.
            (None, Some(bits)) if unit == "kb/s" || unit.starts_with(char::is_uppercase) => {
                // Release 0.2 reads this unit as bytes, and a file that it accepts must still start
                // a node. So a value that reaches `MIN_RATE` only when read as bytes is raised to
                // `MIN_RATE` instead of being refused.
                let bits = parse_size(bits)?;
                (bits / 8).max(MIN_RATE.min(bits))
            }
            _ => parse_size(text.trim_end_matches("/s").trim_end_matches("ps"))?,
        };
        let rate = NonZeroU64::new(rate);
        rate.filter(|rate| rate.get() >= MIN_RATE).map(Self).ok_or_else(|| {
            invalid(format!("a limit is `off`, or at least {} KiB a second, which is {MIN_RATE} bytes; a number without a unit means bytes", MIN_RATE >> 10))
        })
    }
}

impl FromStr for Time {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        parse_time(text).map(Self)
    }
}

impl FromStr for Weight {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let each = Config::default().positions;
        let most = Config::MAX_POSITIONS / each;
        match text.trim().parse() {
            Ok(weight) if (1..=most).contains(&weight) => Ok(Self(weight * each)),
            _ => Err(invalid(format!("a weight is from 1 to {most}"))),
        }
    }
}

impl FromStr for Dialable {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        parse_peer_addr(text).map(Self)
    }
}

impl FromStr for HttpAddr {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let addr = text.parse().ok().filter(|_| !text.contains('/'));
        addr.map(Self)
            .ok_or_else(|| invalid("expected HOST:PORT, such as 127.0.0.1:8080, or `off`"))
    }
}

impl FromStr for BaseUrl {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let url = text.trim().trim_end_matches('/');
        let is_plain =
            |letter: char| letter.is_ascii_alphanumeric() || "-._~:/[]%".contains(letter);
        match url.strip_prefix("https://").or(url.strip_prefix("http://")) {
            Some(rest) if !rest.starts_with('/') && rest.chars().all(is_plain) => {
                Ok(Self(url.into()))
            }
            _ => Err(invalid(
                "expected the start of a URL, such as https://files.example.org, or `off`",
            )),
        }
    }
}

impl FromStr for Domain {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let domain = text.trim().trim_start_matches("*.").to_ascii_lowercase();
        let (name, port) = domain.split_once(':').unwrap_or((&domain, "80"));
        let is_label = |label: &str| {
            !label.is_empty()
                && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        };
        match name.split('.').all(is_label) && port.parse::<u16>().is_ok() {
            true => Ok(Self(domain)),
            false => Err(invalid("expected a domain, such as sites.example.org, or `off`")),
        }
    }
}

impl<T: FromStr> FromStr for Optional<T> {
    type Err = T::Err;

    fn from_str(text: &str) -> Result<Self, T::Err> {
        (!text.trim().eq_ignore_ascii_case("off")).then(|| text.parse()).transpose().map(Self)
    }
}

impl<T: FromStr> FromStr for Written<T> {
    type Err = T::Err;

    fn from_str(text: &str) -> Result<Self, T::Err> {
        Ok(Self { text: text.trim().into(), value: text.parse()? })
    }
}

impl<T> Serialize for Written<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.text.parse::<i64>() {
            Ok(number) if number.to_string() == self.text => serializer.serialize_i64(number),
            _ => serializer.serialize_str(&self.text),
        }
    }
}

impl<'de, T: FromStr<Err: fmt::Display>> Deserialize<'de> for Written<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(TextOrNumber(PhantomData))
    }
}

struct TextOrNumber<T>(PhantomData<T>);

impl<T: FromStr<Err: fmt::Display>> de::Visitor<'_> for TextOrNumber<T> {
    type Value = Written<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text in quotes, or a whole number")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Written<T>, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Written<T>, E> {
        self.visit_str(&number.to_string())
    }
}

/// For `#[serde(deserialize_with)]`: accepts a list, or a single value without the brackets.
pub fn one_or_many<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    input: D,
) -> Result<Vec<T>, D::Error> {
    input.deserialize_any(OneOrMany(PhantomData))
}

struct OneOrMany<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> de::Visitor<'de> for OneOrMany<T> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text in quotes, or a list of such")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<T>, E> {
        T::deserialize(de::value::StrDeserializer::new(text)).map(|one| vec![one])
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, list: A) -> Result<Vec<T>, A::Error> {
        Vec::deserialize(de::value::SeqAccessDeserializer::new(list))
    }
}
