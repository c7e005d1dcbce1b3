//! Requests and replies, and their translation for peers that speak the earlier protocol.

use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};

use super::{CallError, Capabilities, Malformed, Protocol, Rejection, Service};

/// A request or a reply: a small encoded head, and payloads that travel as raw bytes.
#[derive(Clone, Debug)]
pub struct Message {
    pub(crate) head: Bytes,
    /// Bulk data. The head refers to each payload by its place in this list.
    pub payloads: Vec<Bytes>,
    /// Why the head could not be encoded. Such a message is never sent.
    encoding_error: Option<postcard::Error>,
    translation: Option<&'static Translation>,
}

/// How one service's requests are rewritten for a peer that speaks [`Protocol::V1`], and how that
/// peer's replies are rewritten back.
///
/// A request carries its translation with it, because only the transport knows which protocol a
/// connection speaks, and only the service knows what its messages mean.
#[derive(Debug)]
#[doc(hidden)]
pub struct Translation {
    /// Rewrites a request for the old peer. The arguments are the request in the current protocol
    /// and the capabilities of this end.
    pub request: fn(&Message, Capabilities) -> Result<Message, Malformed>,
    /// Rewrites the old peer's reply into the current protocol. The arguments are the original,
    /// untranslated request and that reply.
    pub reply: fn(&Message, Message) -> Result<Message, Malformed>,
}

impl Message {
    /// The most bytes in a message.
    pub const MAX_LEN: usize = 4 << 20;
    /// The most bytes in a head.
    pub const MAX_HEAD_LEN: usize = 256 << 10;
    /// The most payloads in a message.
    pub const MAX_PAYLOADS: usize = 1024;

    /// A message of `head` alone. If `head` cannot be encoded, a call with this message fails with
    /// [`CallError::Unencodable`].
    pub fn new(head: &impl Serialize) -> Self {
        Self::with_payloads(head, Vec::new())
    }

    /// A message of `head` and `payloads`.
    pub fn with_payloads(head: &impl Serialize, payloads: Vec<Bytes>) -> Self {
        match postcard::to_extend(head, Vec::with_capacity(128)) {
            Ok(head) => Self::from_parts(head.into(), payloads),
            Err(error) => {
                Self { encoding_error: Some(error), ..Self::from_parts(Bytes::new(), payloads) }
            }
        }
    }

    pub(crate) fn from_parts(head: Bytes, payloads: Vec<Bytes>) -> Self {
        Self { head, payloads, encoding_error: None, translation: None }
    }

    /// Decodes the head.
    pub fn head<T: DeserializeOwned>(&self) -> Result<T, Malformed> {
        postcard::from_bytes(&self.head).map_err(|_| Malformed)
    }

    /// Attaches the translation that rewrites this request for an old peer. A request without a
    /// translation is sent unchanged in both protocols.
    #[must_use]
    #[doc(hidden)]
    pub fn with_translation(self, translation: &'static Translation) -> Self {
        Self { translation: Some(translation), ..self }
    }

    /// Translates this request into `protocol`, sends it with `exchange`, and translates the reply
    /// back into the current protocol. `own` holds the capabilities of this end.
    #[doc(hidden)]
    pub async fn exchange_in<F: Future<Output = Result<Self, CallError>>>(
        &self,
        protocol: Protocol,
        own: Capabilities,
        exchange: impl FnOnce(Self) -> F,
    ) -> Result<Self, CallError> {
        let translation = self.translation.filter(|_| protocol == Protocol::V1);
        let request = match translation {
            Some(translation) => (translation.request)(self, own).map_err(Rejection::from)?,
            None => self.clone(),
        };
        let reply = exchange(request).await?;
        match translation {
            Some(translation) => Ok((translation.reply)(self, reply)?),
            None => Ok(reply),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.head.len() + self.payloads.iter().map(Bytes::len).sum::<usize>()
    }

    /// Fails if the head could not be encoded, or if the message is over the limits of `service`.
    pub(crate) fn check_can_be_sent(&self, service: Service) -> Result<(), CallError> {
        if let Some(error) = &self.encoding_error {
            return Err(CallError::Unencodable(error.to_string()));
        }
        let fits = self.head.len() <= Self::MAX_HEAD_LEN
            && self.payloads.len() <= Self::MAX_PAYLOADS
            && self.len() <= service.max_len();
        if fits { Ok(()) } else { Err(Rejection::TooLarge.into()) }
    }
}
