//! The short web addresses that the home has handed out. Each is a file in `urls`, named after its code.

use std::{fmt, str::FromStr};

use chordfs_fs_layer::{FullLink, Subject, Target, as_text};
use data_encoding::BASE32_DNSSEC;
use serde::{Deserialize, Serialize};

use super::Home;
use crate::{
    clock::unix_time,
    error::{Error, Result},
    random,
};

/// The secret part of a short address. It has 120 random bits, so nobody can guess one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Code([u8; 15]);

/// What a short address opens.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Grant {
    #[serde(with = "as_text")]
    pub code: Code,
    /// It has a key only if the content was encrypted when the address was made.
    #[serde(with = "as_text")]
    pub link: FullLink,
    pub version: Option<u64>,
    pub path: Vec<Vec<u8>>,
    /// In Unix seconds, as is `expires`.
    pub made: u64,
    pub expires: Option<u64>,
}

impl Code {
    pub fn generate() -> Result<Self> {
        random::bytes().map(Self)
    }

    fn file(self) -> String {
        format!("urls/{self}.json")
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        BASE32_DNSSEC.encode_write(&self.0, f)
    }
}

impl FromStr for Code {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let bytes = BASE32_DNSSEC.decode(text.as_bytes()).ok();
        bytes.and_then(|bytes| bytes.try_into().ok()).map(Self).ok_or(Error::NoSuchUrl)
    }
}

impl Grant {
    pub fn target(&self) -> Target {
        let mut target = Target::from(self.link.clone());
        if let Subject::Name { version, .. } = &mut target.subject {
            *version = self.version;
        }
        target.path.clone_from(&self.path);
        target
    }

    fn is_valid(&self) -> bool {
        self.expires.is_none_or(|end| unix_time().as_secs() < end)
    }
}

impl Home {
    /// What `code` opens, unless it has expired or was revoked.
    #[cfg(feature = "http")]
    pub(crate) fn grant(&self, code: Code) -> Result<Option<Grant>> {
        Ok(self.read_json(&code.file())?.filter(Grant::is_valid))
    }

    /// The addresses that work, oldest first. The others are removed, because they may hold a key.
    pub(crate) fn grants(&self) -> Result<Vec<Grant>> {
        let mut grants: Vec<Grant> = self.read_sound("urls")?;
        for expired in grants.extract_if(.., |grant| !grant.is_valid()) {
            self.remove(&expired.code.file())?;
        }
        grants.sort_by_key(|grant| grant.made);
        Ok(grants)
    }

    pub(crate) fn save_grant(&self, grant: &Grant) -> Result<()> {
        self.write_json(&grant.code.file(), grant)
    }

    /// Ends the addresses that `is_meant` selects, and returns how many those were.
    pub(crate) fn revoke_grants(&self, is_meant: impl Fn(&Grant) -> bool) -> Result<usize> {
        let mut grants = self.grants()?;
        grants.retain(is_meant);
        grants.iter().try_for_each(|grant| self.remove(&grant.code.file()))?;
        if !grants.is_empty() {
            // A power cut must not bring a revoked address back.
            self.sync_folder("urls")?;
        }
        Ok(grants.len())
    }
}
