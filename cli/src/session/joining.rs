//! Getting into a ring by an invite, and saying why a home is not let in.

use std::collections::BTreeSet;

use chordfs_chord::{
    Addr, Error as RingError, Host, Membership, Ring, RingTag,
    group::{Group, Invitation, MemberId, VoucherRefusal},
    p2p::Endpoint,
};

use super::{client_options, search::moved_on_lan};
use crate::{
    error::{Error, Result},
    home::Home,
    home::labels::folded,
    text::{report, some_of},
};

/// What a home learns by accepting an invite.
pub struct Accepted {
    pub ring: Membership,
    /// The first admin of a ring that was founded by release 0.1, as reported by the host that
    /// redeemed the voucher.
    pub trusted: Option<MemberId>,
}

/// The addresses to join through: the `given` ones, led by the new address of a host that has moved on the LAN.
pub async fn entries(home: &Home, invitation: &Invitation, given: Vec<Addr>) -> Vec<Addr> {
    let own = home.run(Home::membership).await.ok().flatten();
    // A member's node restarts with its old invite, and must not wait for a search.
    if own.is_some_and(|own| own.tag() == invitation.ring()) {
        return given;
    }
    moved_on_lan(home, invitation.ring(), &given).await.into_iter().chain(given).collect()
}

/// Finds the ring of `invitation`. If the invite is a voucher, this redeems it at one of `entries`.
pub async fn accept(home: &Home, invitation: &Invitation, entries: &[Addr]) -> Result<Accepted> {
    let tag = invitation.ring();
    home.run(move |home| home.check_may_join_tag(tag)).await?;
    let accepted = match invitation {
        Invitation::Secret(invite) => Accepted { ring: invite.membership.clone(), trusted: None },
        Invitation::Voucher(voucher) => {
            let member = home.run(Home::member_id).await?;
            let own = home.run(Home::membership).await?.filter(|own| own.tag() == tag);
            let endpoint = Endpoint::start(client_options(None)?).await?;
            match (voucher.redeem(&*endpoint, member, entries).await, own) {
                (Ok(redeemed), _) => Accepted { ring: redeemed.ring, trusted: redeemed.trusted },
                // Fall back on the membership that the home already has, because restarting with
                // the same command line must work after the invite has expired.
                (Err(error), Some(ring)) => {
                    tracing::debug!(error = report(&error), "going by the home's membership");
                    Accepted { ring, trusted: None }
                }
                (Err(error), None) => {
                    return Err(explain_silence(error.into(), "invite", entries));
                }
            }
        }
    };
    let ring = accepted.ring.clone();
    home.run(move |home| home.check_may_join(&ring)).await?;
    if let Some(warning) = home.run(move |home| warning_of_spreading(home, tag)).await? {
        tracing::warn!("{warning}");
    }
    Ok(accepted)
}

impl Accepted {
    /// Makes a new member trust the first admin that the redeeming host named. A home that already
    /// has a first admin keeps it.
    pub fn pass_on_trust(&self, group: &Group) {
        if let Some(admin) = self.trusted.filter(|_| group.roster().first_admin().is_none()) {
            group.trust(admin);
        }
    }
}

/// Fails if the roster leaves this member out.
pub fn check_is_admitted(group: &Group) -> Result<()> {
    let (roster, member) = (group.roster(), group.member_id());
    match roster.admits(member) {
        true => Ok(()),
        false if roster.has_replaced(member) => Err(Error::Replaced),
        false if roster.has_expelled(member) => Err(Error::Expelled),
        false => Err(Error::Unlisted),
    }
}

/// Fails if this member is new and the ring's roster is full. A member that is not in its own copy
/// of the roster first syncs with `hosts`.
pub async fn check_has_room(group: &Group, ring: &Ring, hosts: &[Host]) -> Result<()> {
    if group.roster().get(group.member_id()).is_none() {
        group.catch_up(&**ring.transport(), hosts).await;
    }
    let has_room = group.roster().has_room_for(group.member_id());
    has_room.then_some(()).ok_or(Error::Invitation(VoucherRefusal::Full))
}

/// The warning to show the owner of `home` before it joins `ring`, if joining will spread content
/// that the home has published only to its own store. Blocks on disk I/O.
pub fn warning_of_spreading(home: &Home, ring: RingTag) -> Result<Option<String>> {
    if home.membership()?.is_none_or(|own| own.tag() == ring) || !home.has_store() {
        return Ok(None);
    }
    let own = home.publications()?;
    let titles = own.iter().map(|own| {
        format!("`{}`", own.name().map_or_else(|| own.title(), |name| name.label.as_str().into()))
    });
    let titles = Vec::from_iter(BTreeSet::from_iter(titles));
    let what = match titles[..] {
        [] if !home.path().join("leases").exists() => return Ok(None),
        [] => "whatever this home has unpublished and still stores".into(),
        _ => format!("what this home has published by itself: {}", some_of(&titles)),
    };
    Ok(Some(format!(
        "in this ring, the home's node will spread to the other members {what}. To keep that private, join from \
another --home, or run `chordfs unpublish TARGET --now` and `chordfs gc` before the node starts"
    )))
}

/// Replaces a host's "not a member" refusal with the specific reason, if this member's roster shows
/// that it is expelled or unlisted.
pub fn explain_refusal(error: Error, group: &Group) -> Error {
    match error {
        Error::Ring(RingError::NotMember) => check_is_admitted(group).err().unwrap_or(error),
        other => other,
    }
}

/// Rewrites an error from joining in terms of the invite. If the roster does not list a home that
/// came with an invite, the user needs to hear that the invite is void.
pub fn blame_invite(error: Error, entries: &[Addr]) -> Error {
    match error {
        Error::Unlisted => Error::Invitation(VoucherRefusal::Void),
        other => explain_silence(other, "invite", entries),
    }
}

/// If `error` says that nobody answered at the `addrs` of an invite or a link, adds the likely
/// cause.
pub fn explain_silence(error: Error, word: &'static str, addrs: &[Addr]) -> Error {
    let are_private = !addrs.is_empty() && addrs.iter().all(Addr::is_private);
    let error = match error {
        Error::Ring(RingError::Unreachable(cause)) if word == "link" => {
            Error::Ring(RingError::Unreachable(format!(
                "{cause}. The machines in this link are off, or have new addresses. Ask its sender to start chordfs, and try again \
             in a minute. If that fails, the sender can copy the link anew from the app or from `chordfs list --json`"
            )))
        }
        other => other,
    };
    match error {
        Error::Ring(cause @ RingError::Unreachable(_)) if are_private => {
            Error::OnlyPrivateAddrs { word, cause }
        }
        Error::Ring(cause @ RingError::Unreachable(_))
            if word == "invite" && !addrs.iter().all(Addr::is_private) =>
        {
            Error::InviteUnanswered(cause)
        }
        other => other,
    }
}

/// Warns if another member has the label of this home.
pub fn warn_if_label_is_taken(group: &Group) {
    let roster = group.roster();
    let own = roster.get(group.member_id()).and_then(|own| own.label.as_deref()).map(folded);
    if own.is_some()
        && roster.members().filter(|member| member.label.as_deref().map(folded) == own).count() > 1
    {
        tracing::warn!(
            "another member has this label too, so others may not find this home's listed names under it"
        );
    }
}
