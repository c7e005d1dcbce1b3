//! For `#[serde(with)]`: a value as the text that it prints and parses.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serializer, de};

/// Writes `value` as the text that it prints.
pub fn serialize<S: Serializer>(value: &impl fmt::Display, out: S) -> Result<S::Ok, S::Error> {
    out.collect_str(value)
}

/// Reads text, and parses it.
pub fn deserialize<'de, D: Deserializer<'de>, T: FromStr<Err: fmt::Display>>(
    input: D,
) -> Result<T, D::Error> {
    String::deserialize(input)?.parse().map_err(de::Error::custom)
}
