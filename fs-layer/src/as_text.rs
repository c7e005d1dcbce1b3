//! Helpers for `#[serde(with)]` that serialize a value through `Display` and deserialize it through
//! `FromStr`.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serializer, de};

/// Serializes `value` as its `Display` text.
pub fn serialize<S: Serializer>(value: &impl fmt::Display, out: S) -> Result<S::Ok, S::Error> {
    out.collect_str(value)
}

/// Deserializes a string and parses it with `FromStr`.
pub fn deserialize<'de, D: Deserializer<'de>, T: FromStr<Err: fmt::Display>>(
    input: D,
) -> Result<T, D::Error> {
    String::deserialize(input)?.parse().map_err(de::Error::custom)
}
