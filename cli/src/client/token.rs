//! Tokens, with which an empty home publishes in another home's name, as on a build server.

use std::{fmt, str::FromStr};

use chordfs_chord::{Addr, Identity, word};
use chordfs_fs_layer::Secret;

use super::{Client, registry::HomeRegistry};
use crate::{
    error::{Error, Result},
    home::{Home, HomeKeys, Settings, secret_words::TOKEN},
    text::invalid,
    upkeep::adoption,
};

/// The environment variable from which the command takes a token.
pub const TOKEN_VARIABLE: &str = "CHORDFS_TOKEN";

/// One word that holds a ring's secret, the key of a member who is no admin, and a publisher key.
///
/// Whoever has it can read, replace and withdraw everything of that publisher key. Neither `Debug`
/// nor an error shows the word.
#[derive(Clone)]
pub struct Token(HomeKeys);

impl Token {
    /// The word. Keep it secret.
    pub fn reveal(&self) -> String {
        word::encode(TOKEN, &self.0)
    }

    /// The addresses at which its holders reach the ring.
    pub fn addrs(&self) -> Vec<Addr> {
        self.0.hosts.addrs()
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Token").field("label", &self.0.label).finish_non_exhaustive()
    }
}

impl FromStr for Token {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        word::decode_pasted(TOKEN, text).map(Self).map_err(Error::SecretWord)
    }
}

impl Client {
    /// Adds a member with this `label` to the ring, and returns the token with which any number of
    /// homes act as that member and publish with this home's publisher key.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] if a member has that label, and [`Error::NoKnownMember`] if no host
    /// of the ring is running.
    pub async fn token(&self, label: &str) -> Result<Token> {
        let mut settings = Settings::default();
        let label = settings
            .set("label", label)?
            .label()
            .ok_or_else(|| invalid("a token needs a label"))?;
        let assembly = self.assemble().await?;
        let (group, hosts) = (assembly.group.clone(), assembly.hosts.clone());
        let is_taken = |other: &str| other.trim().to_lowercase() == label.to_lowercase();
        if group.roster().members().any(|member| member.label.as_deref().is_some_and(is_taken)) {
            return Err(invalid(format!(
                "a member has the label `{label}` already. A token is shown only once, so choose another label, or have that member expelled first"
            )));
        }
        if hosts.is_empty() {
            return Err(Error::NoKnownMember);
        }
        let ring = group.ring().clone();
        let catalogue = &self.home.run(|home| home.catalogue(ring)).await?;
        let (home, session) = (&self.home, &assembly.session);
        // This home's proof comes first, so that expelling the token can never end the key's leases.
        HomeRegistry { home, session, catalogue }.declare_member(&group).await?;
        // The token's homes take the names' settings from the catalogue.
        adoption::enter(home, catalogue, Some(&session.files)).await?;
        catalogue.sync(&session.files, true).await?;
        let (member, publisher) =
            (Identity::generate().map_err(Error::Randomness)?, catalogue.author());
        group
            .add_member(&member, label, &Secret::of(publisher).lease_key())
            .map_err(Error::Invitation)?;
        if self.proclaim(assembly).await?.len() == hosts.len() {
            return Err(Error::NoKnownMember);
        }
        Ok(Token(HomeKeys::of(&group, &member, publisher, &hosts)))
    }

    /// Makes an empty home the member and the publisher of `token`. It needs no network, and does
    /// nothing in a home that has this token already.
    ///
    /// # Errors
    /// [`Error::HomeInUse`] if the home has keys of its own in use. Nothing changes then.
    pub async fn use_token(&self, token: &Token) -> Result<()> {
        let keys = token.0.clone();
        let take = move |home: &Home| {
            if home.has_keys(&keys)? && !home.peers()?.hosts.is_empty() {
                return Ok(());
            }
            let is_from_token = home.is_from_token();
            home.check_is_free_for(&keys, |own| is_from_token || own.secret() == keys.member)?;
            // Other commands with this token may be setting the home up too, and only a node must
            // not be running.
            if !home.peers()?.positions.is_empty() {
                home.lock()?;
            }
            home.mark_as_from_token()?;
            home.take_keys(&keys, keys.first_roster(), &keys.hosts.hosts())
        };
        self.home.run(take).await
    }
}
