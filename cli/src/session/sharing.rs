//! The second endpoint of a download, on which it meets the other readers.
//!
//! It has a peer id of its own, so other readers cannot tell which member or which node it belongs to.

use std::sync::Arc;

use chordfs_chord::{
    Identity, Transport,
    group::{Group, Roster},
    p2p::{Endpoint, RateLimits},
};
use chordfs_fs_layer::Sharing;

use super::{Session, options_of};
use crate::{
    home::{Pass, Settings},
    text::report,
};

impl Session {
    /// How a download through this session shares, or `None` if it does not. `member_key` is the home's.
    pub fn sharing(&self, settings: &Settings, member_key: Option<Identity>) -> Option<Sharing> {
        let limits = self.limits.as_ref().map(|limits| limits.with_own_up(settings.limit_up()));
        sharing(self.group.as_deref(), settings, member_key, limits).filter(|_| !self.is_offline())
    }
}

/// How a member of `group`, or a stranger, shares. A node gives its `limits`, which then cover its sharing too.
pub(crate) fn sharing(
    group: Option<&Group>,
    settings: &Settings,
    member_key: Option<Identity>,
    limits: Option<RateLimits>,
) -> Option<Sharing> {
    // In a public ring a member meets the others as a stranger, because most of them are strangers.
    let pass = match group.filter(|group| group.ring().charter().private) {
        Some(group) => {
            Some(Pass::new(group.ring().clone(), member_key?, Roster::clone(&group.roster())))
        }
        None => None,
    };
    let limit_up = settings.limit_up();
    let open_port = move || {
        let (pass, limits) = (pass.clone(), limits.clone());
        Box::pin(async move {
            let mut options =
                options_of(Identity::generate().map_err(|error| report(&error))?, pass);
            (options.meets_readers, options.limit_up) = (true, limit_up);
            options.shared_limits = limits;
            let endpoint = Endpoint::start(options).await.map_err(|error| report(&error))?;
            Ok(endpoint as Arc<dyn Transport>)
        }) as _
    };
    settings.shares().then(|| Sharing(Arc::new(open_port)))
}
