//! Secrets that nobody can guess.

use crate::error::{Error, Result};

pub fn bytes<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes)
        .map_err(|error| Error::Randomness(std::io::Error::other(error.to_string())))?;
    Ok(bytes)
}
