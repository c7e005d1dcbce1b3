//! Syncing the roster with one host, and answering the sync requests of other peers.
//!
//! This service does not require proof of membership in the stream's hello, because syncing is how
//! two peers come to admit each other. Each message carries its sender's credential instead. A peer
//! that holds the ring's secret but is not a member learns only the decrees and the moves.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::future::BoxFuture;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::time::timeout;

use super::{
    Credential, Group, Roster,
    credential::digest,
    invitation::Ticket,
    statement::{Id, MAX_LEN, Statement},
};
use crate::{
    CallError, Caller, Config, Handler, Host, Message, Rejection, Service, Transport, compat,
    types::{member_id::MemberId, membership::Side},
};

/// The most statement ids that one request asks for. Together with a statement of the maximum
/// length, the request then stays within the size that a stranger may send.
const MAX_WANTED: usize = 256;
/// The most exchanges in one pass. This is enough for a full roster, and stops a host that keeps
/// offering more statements.
const MAX_EXCHANGES: usize = 1024;
/// The most passes in one sync. Members who joined since the last sync may need a second pass,
/// because they see each other's full roster only once they have admitted each other.
const MAX_PASSES: usize = 3;
/// The deadline for a whole sync, so that a host cannot delay its own expulsion by answering
/// slowly. The next sync continues from where this one stopped.
const SYNC_WITHIN: Duration = Duration::from_secs(10);

/// Variants are only ever added at the end.
#[derive(Serialize, Deserialize)]
pub(super) enum Request {
    /// Answered by the host's credential and, unless its statements have this digest, by their ids.
    /// `compat` adds what release 0.2 must not see.
    Compare { credential: Credential, digest: Id },
    /// The payloads are statements that the host lacks. Answered by as many of the `wanted`
    /// statements as fit in a reply.
    Exchange { credential: Credential, wanted: Vec<Id> },
    /// Answered by a `Result` of [`Redeemed`](super::Redeemed).
    Redeem { ticket: Ticket, member: MemberId },
    /// Answered by `()`. The payloads are the member's recovery key and its last move.
    Lineage { credential: Credential, origin: MemberId },
}

impl Group {
    /// Syncs this roster with the roster of `host`. Returns whether the two members admit each
    /// other afterwards.
    ///
    /// # Errors
    /// Any error of a call. A host that keeps no roster rejects the call with
    /// [`Rejection::Unavailable`], and a host of another ring with [`Rejection::NotMember`].
    pub async fn sync_with(
        &self,
        transport: &dyn Transport,
        host: &Host,
    ) -> Result<bool, CallError> {
        let passes = timeout(SYNC_WITHIN, self.sync_in_passes(transport, host));
        passes.await.unwrap_or(Err(CallError::TimedOut))
    }

    async fn sync_in_passes(
        &self,
        transport: &dyn Transport,
        host: &Host,
    ) -> Result<bool, CallError> {
        let credential = self.credential(Side::Dialer, host.id());
        let mut is_mutual = false;
        for _ in 0..MAX_PASSES {
            let before = self.roster();
            let [digest, digest_of_all] = [false, true].map(|has_all_kinds| {
                let known = before
                    .statements
                    .iter()
                    .filter(|(_, said)| has_all_kinds || said.is_of_first_kinds());
                digest_of(known.map(|(id, _)| id))
            });
            let request =
                compat::with_all_kinds(&Request::Compare { credential, digest }, &digest_of_all);
            let reply =
                transport.call(host, Service::ROSTER, request, Config::default().patience).await?;
            let ((shown, ids), all_kinds): ((Credential, Option<Vec<Id>>), Option<bool>) =
                compat::split_all_kinds(&reply)?;
            let member =
                self.identify(&shown, Side::Listener, host.id()).ok_or(Rejection::NotMember)?;
            let has_given = match &ids {
                Some(ids) => {
                    self.exchange(transport, host, (member, all_kinds.is_some()), ids).await?
                }
                None => false,
            };
            let after = self.roster();
            is_mutual = after.admits(member) && after.admits(self.member_id());
            if !has_given && after == before {
                break;
            }
        }
        Ok(is_mutual)
    }

    /// Makes a call. If `host` refuses it because the caller is not a member, syncs the rosters,
    /// and retries once if the two then admit each other.
    pub(crate) async fn call_in_step<F: Future<Output = Result<Message, CallError>>>(
        group: Option<&Self>,
        transport: &dyn Transport,
        host: &Host,
        service: Service,
        call: impl Fn() -> F,
    ) -> Result<Message, CallError> {
        let outcome = call().await;
        if let Some(group) = group
            && matches!(outcome, Err(CallError::Rejected(Rejection::NotMember)))
            && service != Service::ROSTER
            && !group.roster().has_expelled_host(host.id())
            && group.sync_with(transport, host).await == Ok(true)
        {
            group.note_wants_key(host.id());
            return call().await;
        }
        outcome
    }

    /// Exchanges missing statements with `host`, which belongs to `member` and holds the statements
    /// with the ids `theirs`. Returns whether this end sent any statements.
    async fn exchange(
        &self,
        transport: &dyn Transport,
        host: &Host,
        (member, has_all_kinds): (MemberId, bool),
        theirs: &[Id],
    ) -> Result<bool, CallError> {
        let (roster, credential) = (self.roster(), self.credential(Side::Dialer, host.id()));
        let mut wanted: Vec<_> =
            theirs.iter().filter(|id| !roster.statements.contains_key(*id)).copied().collect();
        let lacked = visible_to(&roster, member, has_all_kinds);
        let lacked = lacked.into_iter().filter(|(id, _)| !theirs.contains(id));
        let mut to_give: Vec<_> = lacked.map(|(_, statement)| statement.to_bytes()).collect();
        let has_given = !to_give.is_empty();
        for _ in 0..MAX_EXCHANGES {
            if wanted.is_empty() && to_give.is_empty() {
                break;
            }
            let given: Vec<_> = to_give.drain(..fitting(&to_give)).collect();
            let asked = wanted[..wanted.len().min(MAX_WANTED)].to_vec();
            let count = asked.len();
            let reply =
                ask(transport, host, &Request::Exchange { credential, wanted: asked }, given)
                    .await?;
            let answered: usize = reply.head()?;
            wanted.drain(..answered.max(1).min(count));
            self.take(&reply.payloads);
        }
        Ok(has_given)
    }

    fn take(&self, statements: &[Bytes]) {
        let verified = statements.iter().filter_map(|bytes| Statement::verified(&self.ring, bytes));
        let verified: Vec<_> = verified.map(Arc::new).collect();
        if !verified.is_empty() {
            self.merge(None, verified);
        }
    }

    fn answer(&self, caller: Caller, message: &Message) -> Result<Message, Rejection> {
        let identify =
            |shown| self.identify(&shown, Side::Dialer, caller.peer).ok_or(Rejection::NotMember);
        let (request, digest_of_all) = compat::split_all_kinds(message)?;
        match request {
            Request::Compare { credential, digest } => {
                let (member, roster) = (identify(credential)?, self.roster());
                let visible = visible_to(&roster, member, digest_of_all.is_some());
                let ids: Vec<_> = visible.into_iter().map(|(id, _)| id).collect();
                let differs = digest_of_all.unwrap_or(digest) != digest_of(ids.iter());
                let credential = self.credential(Side::Listener, caller.peer);
                Ok(compat::with_all_kinds(&(credential, differs.then_some(ids)), &true))
            }
            Request::Exchange { credential, wanted } => {
                let member = identify(credential)?;
                self.take(&message.payloads);
                let roster = self.roster();
                let may_see = |found: &&Arc<Statement>| roster.admits(member) || found.is_public();
                let (mut payloads, mut len, mut answered) = (Vec::new(), 0, 0usize);
                for id in wanted.iter().take(MAX_WANTED) {
                    let found =
                        roster.statements.get(id).filter(may_see).map(|found| found.to_bytes());
                    len += found.as_ref().map_or(0, Bytes::len);
                    if len > 2 * MAX_LEN {
                        break;
                    }
                    payloads.extend(found);
                    answered += 1;
                }
                Ok(Message::with_payloads(&answered, payloads))
            }
            Request::Redeem { ticket, member } => Ok(Message::new(&self.redeem(&ticket, member))),
            Request::Lineage { credential, origin } => {
                identify(credential)?;
                let roster = self.roster();
                let ids =
                    roster.lineages.get(origin).into_iter().flat_map(|lineage| lineage.proof());
                let statements = ids.filter_map(|id| Some(roster.statements.get(&id)?.to_bytes()));
                Ok(Message::with_payloads(&(), statements.collect()))
            }
        }
    }
}

impl Handler for Group {
    fn handle(
        &self,
        caller: Caller,
        request: Message,
    ) -> BoxFuture<'_, Result<Message, Rejection>> {
        Box::pin(async move { self.answer(caller, &request) })
    }
}

pub(super) async fn ask(
    transport: &dyn Transport,
    host: &Host,
    request: &Request,
    payloads: Vec<Bytes>,
) -> Result<Message, CallError> {
    let request = Message::with_payloads(request, payloads);
    transport.call(host, Service::ROSTER, request, Config::default().patience).await
}

pub(super) async fn ask_for<T: DeserializeOwned>(
    transport: &dyn Transport,
    host: &Host,
    request: &Request,
) -> Result<T, CallError> {
    Ok(ask(transport, host, request, Vec::new()).await?.head()?)
}

/// The statements that `member` may see, sorted so that each comes after the statements that it
/// depends on.
fn visible_to(roster: &Roster, member: MemberId, has_all_kinds: bool) -> Vec<(Id, &Statement)> {
    let sees_all = roster.admits(member);
    let all = roster.statements.iter().map(|(id, statement)| (*id, &**statement));
    let known = all.filter(|(_, said)| has_all_kinds || said.is_of_first_kinds());
    let mut visible: Vec<_> = known.filter(|(_, said)| sees_all || said.is_public()).collect();
    visible.sort_by_key(|(_, statement)| statement.precedence());
    visible
}

/// How many of the first `statements` go into one request.
fn fitting(statements: &[Bytes]) -> usize {
    let mut len = 0;
    let fits = |statement: &&Bytes| {
        len += statement.len();
        len <= MAX_LEN
    };
    statements.iter().take_while(fits).count()
}

fn digest_of<'a>(ids: impl Iterator<Item = &'a Id>) -> Id {
    digest("chordfs roster digest v1", &BTreeSet::from_iter(ids))
}
