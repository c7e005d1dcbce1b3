//! Asking a host which release it runs, and what its clock says.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::wire::Request;
use crate::{CallError, Host, Ring, compat};

/// What a host tells members about itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct About {
    /// The newest format number that the host supports.
    pub format: u32,
    /// The host's clock, in seconds since the Unix epoch.
    pub unix_seconds: u64,
}

impl About {
    /// Describes this host.
    pub fn here() -> Self {
        let unix_seconds = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        Self { format: 2, unix_seconds }
    }
}

impl Ring {
    /// Asks `host` about itself. `None` if the host is too old to understand the question.
    pub async fn about(&self, host: &Host) -> Result<Option<About>, CallError> {
        match self.ask(host, &Request::About).await {
            Err(error) if compat::is_unknown_request(&error) => Ok(None),
            about => about.map(Some),
        }
    }
}
