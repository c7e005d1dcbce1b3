//! A target as the user typed it, which may name its publisher by a member's label.

use chordfs::{
    Client, Target,
    files::{ParseError, Subject},
};
use clap::{
    Args,
    builder::{OsStringValueParser, TypedValueParser},
};

#[derive(Args)]
pub struct What {
    /// An id, a link, a name or LABEL:NAME; when reading, also a checksum, and /path/inside
    #[arg(value_parser = OsStringValueParser::new().try_map(|text| TypedTarget::parse(text.as_encoded_bytes())))]
    pub target: TypedTarget,
}

#[derive(Clone)]
pub struct TypedTarget {
    /// With a `member`, this is only what followed the colon.
    target: Box<Target>,
    member: Option<String>,
}

impl TypedTarget {
    pub fn parse(text: &[u8]) -> Result<Self, ParseError> {
        let error = match Target::parse(text) {
            Ok(target) => return Ok(Self { target: target.into(), member: None }),
            Err(error) => error,
        };
        let first = text.trim_ascii().split(|byte| *byte == b'/').next().unwrap_or_default();
        let member = str::from_utf8(first).ok().and_then(|first| Some(first.split_once(':')?.0));
        // A damaged link, checksum or publisher id is better served by its own error.
        let is_label = |member: &&str| {
            let folded = member.trim().to_lowercase();
            !["", "http", "https", "sha256", "blake3"].contains(&&*folded)
                && !folded.ends_with("chordfs")
                && !folded.starts_with("12d3")
        };
        let labelled = member.filter(is_label).and_then(|member| {
            let target = Target::parse_exact(&text.trim_ascii()[member.len() + 1..]).ok()?;
            let is_name = matches!(target.subject, Subject::Name { publisher: None, .. });
            is_name.then(|| Self { target: target.into(), member: Some(member.into()) })
        });
        labelled.ok_or(error)
    }

    /// Whether it is a bare name, as a local folder could be called too.
    pub fn is_bare_name(&self) -> bool {
        self.member.is_none()
            && matches!(self.target.subject, Subject::Name { publisher: None, version: None, .. })
    }

    /// Asks the ring whom a member's label stands for.
    pub async fn resolve(&self, client: &Client) -> chordfs::Result<Target> {
        let mut target = (*self.target).clone();
        if let (Some(member), Subject::Name { publisher, label, .. }) =
            (&self.member, &mut target.subject)
        {
            let listed = Target::from(client.find_listed(member, label).await?);
            if let Subject::Name { publisher: found, .. } = listed.subject {
                *publisher = found;
            }
            target.link = listed.link;
        }
        Ok(target)
    }
}
