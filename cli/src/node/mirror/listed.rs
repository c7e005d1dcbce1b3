//! Mirroring every name that members have listed, each in a folder of its own.

use std::{
    convert::Infallible,
    path::{Path, PathBuf},
    time::Duration,
};

use chordfs_blockstore::BlockHash;
use chordfs_platform::path::plain_name;
use tokio::time::sleep;

use super::Mirrors;
use crate::{
    LabelStanding, ListedName,
    error::Result,
    home::{Home, Mirror, MirrorAll},
    report::health::words,
    session::directory::listed_names,
    text::report,
};

const POLL_EVERY: Duration = Duration::from_secs(5);
/// A longer label or name is cut, so that a suffix still fits into a file name.
const MAX_NAME_LEN: usize = 100;

impl Mirrors {
    /// Saves `order`, and starts the mirrors of the names that are listed now. Returns the title of each name that
    /// cannot be mirrored, with the cause.
    pub async fn start_all(&self, order: MirrorAll) -> Result<Vec<(String, String)>> {
        self.home.run(move |home| home.set_mirror_all(Some(&order))).await?;
        self.add_listed().await
    }

    pub(super) async fn follow_listed(&self) -> Infallible {
        loop {
            if let Err(error) = self.add_listed().await {
                tracing::debug!(error = report(&error), "cannot read the listed names");
            }
            sleep(POLL_EVERY).await;
        }
    }

    /// A mirror goes on when its name is no longer listed, because a list that hosts have lost looks the same.
    async fn add_listed(&self) -> Result<Vec<(String, String)>> {
        let (mut concerns, mut refused) = (self.listing.lock().await, Vec::new());
        if self.home.run(Home::mirror_all).await?.is_some() {
            let names = listed_names(&self.home, &self.sync.files, &self.sync.group).await?;
            // The order is read after the ring has answered, because it may have been ended meanwhile.
            let (order, mut present) =
                (self.home.run(Home::mirror_all).await?, self.home.run(Home::mirrors).await?);
            for listed in &names {
                let Some(mirror) =
                    order.as_ref().and_then(|order| order.next_for(listed, &present))
                else {
                    continue;
                };
                match self.add(mirror.clone(), None).await {
                    Ok(()) => present.push(mirror),
                    Err(error) => refused.push((
                        format!("{}:{}", member_name(listed), mirror.title()),
                        report(&error),
                    )),
                }
            }
        }
        let sources: Vec<_> = refused.iter().map(|(title, _)| format!("listed {title}")).collect();
        for old in
            std::mem::replace(&mut *concerns, sources).iter().filter(|old| !concerns.contains(old))
        {
            self.sync.health.set_concern(old, None);
        }
        for (source, (title, cause)) in concerns.iter().zip(&refused) {
            self.sync.health.set_concern(source, Some(words::listed_name_unmirrored(title, cause)));
        }
        Ok(refused)
    }
}

impl MirrorAll {
    /// The mirror that `listed` should have, or `None` if there is nothing to change.
    fn next_for(&self, listed: &ListedName, present: &[Mirror]) -> Option<Mirror> {
        let mut mirror = Mirror::of(listed.link.clone());
        let key = mirror.key();
        let earlier = present.iter().find(|own| own.key() == key);
        // A mirror that the user has set up by hand stays as it is, unless it only lacks a folder.
        let is_own = |own: &Mirror| {
            own.listed_by.is_some()
                || (own.to.is_none()
                    && own.on_update.is_none()
                    && own.is_whole()
                    && self.to.is_some())
        };
        if !earlier.map_or(!self.stopped.contains(&key), is_own) {
            return None;
        }
        // A name keeps its folder when its member takes another label.
        let member =
            earlier.and_then(|own| own.listed_by.clone()).unwrap_or_else(|| member_name(listed));
        let place = earlier
            .and_then(|own| own.to.clone())
            .filter(|to| to.ancestors().nth(2) == self.to.as_deref());
        mirror.to =
            place.or_else(|| Some(free_folder(self.to.as_ref()?, &member, listed, present)));
        let needs_key = mirror.to.is_some() || !self.subset.is_everything();
        mirror.link.key =
            mirror.link.key.or(earlier.and_then(|own| own.link.key)).filter(|_| needs_key);
        (mirror.subset, mirror.on_update, mirror.listed_by) =
            (self.subset.clone(), self.on_update.clone(), Some(member));
        let essence = |own: &Mirror| {
            (own.link.clone(), own.to.clone(), own.subset.clone(), own.on_update.clone())
        };
        earlier.is_none_or(|own| essence(own) != essence(&mirror)).then_some(mirror)
    }
}

/// What to call the member who has listed a name. Whoever takes another's label gets a name of their own.
fn member_name(listed: &ListedName) -> String {
    match (&listed.label, listed.standing) {
        (Some(label), LabelStanding::Known) => label.replace('\0', ""),
        (label, _) => {
            let publisher = BlockHash::of(listed.name.publisher.to_string().as_bytes());
            format!("{} ({publisher:.8})", label.as_deref().unwrap_or("member").replace('\0', ""))
        }
    }
}

/// The folder for `listed` inside `top`. A part of the path gets a suffix if another publisher or name has it, even
/// in another case, because some disks ignore case.
fn free_folder(top: &Path, member: &str, listed: &ListedName, present: &[Mirror]) -> PathBuf {
    let is_same = |one: &Path, other: &Path| {
        one.to_string_lossy().to_lowercase() == other.to_string_lossy().to_lowercase()
    };
    let others = present.iter().filter_map(|own| Some((own.name()?, own.to.as_deref()?)));
    let others: Vec<_> = others.filter(|(name, _)| **name != listed.name).collect();
    let marked = |name: &str, of: String| format!("{name} ({:.8})", BlockHash::of(of.as_bytes()));
    let (mut member, mut name) = (safe_name(member), safe_name(listed.name.label.as_str()));
    let mut strangers = others.iter().filter(|(name, _)| name.publisher != listed.name.publisher);
    if strangers
        .any(|(_, to)| to.parent().is_some_and(|parent| is_same(parent, &top.join(&member))))
    {
        member = marked(&member, listed.name.publisher.to_string());
    }
    if others.iter().any(|(_, to)| is_same(to, &top.join(&member).join(&name))) {
        name = marked(&name, listed.name.to_string());
    }
    top.join(member).join(name)
}

/// `text` as one plain component of a path, on any system.
fn safe_name(text: &str) -> String {
    let is_unsafe = |letter: char| {
        letter.is_control()
            || r#"/\:*?"<>|"#.contains(letter)
            || matches!(letter, '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
    };
    let mut name = text.trim().replace(is_unsafe, "_");
    name.truncate(name.floor_char_boundary(MAX_NAME_LEN));
    let stem = name.split('.').next().unwrap_or_default().trim_end().to_ascii_uppercase();
    let is_numbered_device = matches!(
        stem.as_bytes(),
        [b'C', b'O', b'M', b'0'..=b'9'] | [b'L', b'P', b'T', b'0'..=b'9']
    );
    let is_device = is_numbered_device || matches!(&stem[..], "CON" | "PRN" | "AUX" | "NUL");
    let before =
        if is_device || name.is_empty() || name.starts_with(['.', '-']) { "_" } else { "" };
    // A mirror keeps what it has set aside in a folder with that ending.
    let after = if name.ends_with(['.', ' ']) || name.to_lowercase().ends_with(".set-aside") {
        "_"
    } else {
        ""
    };
    String::from_utf8_lossy(&plain_name(format!("{before}{name}{after}").as_bytes())).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_label_leads_out_of_its_folder_hides_itself_or_opens_a_device() {
        for (text, safe) in [
            ("Mum's photos", "Mum's photos"),
            ("..", "_.._"),
            ("../../etc", "_.._.._etc"),
            ("C:\\x", "C__x"),
            (" ", "_"),
            ("-rf", "_-rf"),
            ("com1.txt", "_com1.txt"),
            ("a\n\u{202e}b", "a__b"),
            ("photos.set-aside", "photos.set-aside_"),
        ] {
            assert_eq!(safe_name(text), safe);
        }
        assert_eq!(safe_name(&"é".repeat(200)).len(), MAX_NAME_LEN);
    }
}
