//! How a name is written: a publisher's key, and a label that the publisher chose.

use std::{fmt, str::FromStr};

use chordfs_blockstore::PeerId;
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use super::target::looks_like_an_id;
use crate::{Key, ParseError, Secret};

const MAX_LABEL_LEN: usize = 100;

/// The part of a name that the publisher chooses.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Label(String);

/// A label together with its publisher.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Name {
    /// The public key that verifies the versions of this name.
    pub publisher: PeerId,
    /// The label that the publisher chose.
    pub label: Label,
}

impl FromStr for Label {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let label: String = text.trim().nfc().collect();
        let is_reserved = |letter: char| letter.is_control() || matches!(letter, '/' | ':' | '@');
        if matches!(&*label, "" | "." | "..")
            || label.len() > MAX_LABEL_LEN
            || label.contains(is_reserved)
        {
            return Err(ParseError(format!(
                "a name is 1 to {MAX_LABEL_LEN} bytes long, with no `/`, `:`, `@` or control character"
            )));
        }
        if looks_like_an_id(&label) {
            return Err(ParseError("a name must not look like an id".into()));
        }
        Ok(Self(label))
    }
}

impl TryFrom<String> for Label {
    type Error = ParseError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl Label {
    /// The text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.publisher, self.label.0)
    }
}

impl Name {
    /// The key that opens every encrypted version of this name, for its publisher to hand out.
    pub fn key(&self, secret: &Secret) -> Key {
        secret.derive("chordfs name key v1", self.label.0.as_bytes())
    }
}
