//! Sizes, times and switches as people write them, in flags and in `config.toml` alike.

use std::{fmt, marker::PhantomData, num::NonZeroU64, str::FromStr, time::Duration};

use chordfs_blockstore::Store;
use chordfs_chord::{Addr, Config};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// Below this, transfers that share the rate would be taken for stalled.
const MIN_RATE: u64 = 32 << 10;

/// A value, and the words that it came from, so that it is saved as it was written.
#[derive(Clone, Debug)]
pub struct Written<T> {
    text: String,
    pub value: T,
}

/// A value, or `off`.
#[derive(Clone, Debug)]
pub struct Optional<T>(pub Option<T>);

#[derive(Clone, Copy, Debug)]
pub struct Size(pub u64);

#[derive(Clone, Copy, Debug)]
pub struct Quota(pub u64);

/// Bytes a second.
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

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let size = text.trim().parse::<bytesize::ByteSize>();
        size.map(|size| Self(size.0)).or(Err("expected a size, such as 500M or 2 GiB".into()))
    }
}

impl FromStr for Quota {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse::<Size>()?.0 {
            ..Store::MIN_QUOTA => {
                Err(format!("a quota is at least {} MiB", Store::MIN_QUOTA >> 20))
            }
            bytes => Ok(Self(bytes)),
        }
    }
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let rate = NonZeroU64::new(text.trim().trim_end_matches("/s").parse::<Size>()?.0);
        let rate = rate.filter(|rate| rate.get() >= MIN_RATE).map(Self);
        rate.ok_or(format!("a limit is `off`, or at least {} KiB a second", MIN_RATE >> 10))
    }
}

impl FromStr for Time {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let time = humantime::parse_duration(text.trim());
        time.map(Self).or(Err("expected a time, such as 90s, 10m or 30d".into()))
    }
}

impl FromStr for Weight {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let each = Config::default().positions;
        let most = Config::MAX_POSITIONS / each;
        let weight = text.trim().parse().ok().filter(|weight| (1..=most).contains(weight));
        weight.map(|weight| Self(weight * each)).ok_or(format!("a weight is from 1 to {most}"))
    }
}

impl FromStr for Dialable {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse::<Addr>().map_err(|error| error.to_string())? {
            addr if addr.is_wildcard() || addr.port() == 0 => {
                Err("a wildcard address or port 0 cannot be dialled".into())
            }
            addr => Ok(Self(addr)),
        }
    }
}

impl FromStr for HttpAddr {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let addr = text.parse().ok().filter(|_| !text.contains('/'));
        addr.map(Self).ok_or("expected HOST:PORT, such as 127.0.0.1:8080, or `off`".into())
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
        match self.text.parse() {
            Ok(number) => serializer.serialize_i64(number),
            Err(_) => serializer.serialize_str(&self.text),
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

/// For `#[serde(deserialize_with)]`: a list, or its one value without the brackets.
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

/// For `#[serde(with)]`: a value as the text that it prints and parses.
pub mod as_text {
    use super::*;

    pub fn serialize<S: Serializer>(value: &impl fmt::Display, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(value)
    }

    pub fn deserialize<'de, D: Deserializer<'de>, T: FromStr<Err: fmt::Display>>(
        input: D,
    ) -> Result<T, D::Error> {
        String::deserialize(input)?.parse().map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_people_write_them() {
        let sizes = ["500M", " 2 GiB", "1.5gb", "7"].map(|text| text.parse::<Size>().unwrap().0);
        assert_eq!(sizes, [500_000_000, 2 << 30, 1_500_000_000, 7]);
        for text in ["", "-1", "1 parsec", "M"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }
}
