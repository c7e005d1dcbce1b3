//! Publishing.

use std::{num::NonZeroU32, path::Path, str::FromStr, time::Duration};

use chordfs_blockstore::{BlockHash, Lease, offload};
use chordfs_chord::{Membership, group::Group};
use chordfs_fs_layer as fs_layer;
use chordfs_fs_layer::{
    Catalogue, Details, Files, FullLink, Input, Label, Link, Name, NameSettings, Novelty,
    PackOptions, Packed, Printable, Retention, Root, Totals, Words,
};
use chordfs_platform::path::Resolve;

use super::{Client, kit::is_secret, registry::HomeRegistry, upload::Upload};
use crate::{
    error::{Error, Result, reason},
    home::{Home, Settings},
    protocol::control,
    session::{Session, directory},
    shortage::{self, Shortage},
    text::{invalid, report},
    upkeep::{adoption, leases::Leases},
};

/// How to publish.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PublishOptions {
    /// Which files to leave out, and the progress counter. The home's folder is always left out.
    pub pack: PackOptions,
    /// Signs the content as the next version of this name.
    pub name: Option<Label>,
    /// Lets members find the content by these words, and by the words in its name and file name.
    pub keywords: Vec<String>,
    /// Lets each file of a folder be fetched by its SHA-256 or BLAKE3. A single file always can be.
    pub checksums: bool,
    /// Hides contents and file names from the hosts, by convergent encryption under the home's
    /// publisher key. Only the link holds the key. Cannot be combined with `keywords` or
    /// `checksums`.
    pub encrypt: bool,
    /// Publishes this version in plain text even if `name` is encrypted. Without this option, an
    /// encrypted name stays encrypted.
    pub no_encrypt: bool,
    /// How long hosts keep the content after a node last renewed it. A year by default.
    pub lease: Duration,
    /// Takes the lease of the last version of `name` in place of `lease`, if there is such a version.
    pub keeps_lease: bool,
    /// The fewest copies to accept. If full hosts prevent the ring's usual number, the publish
    /// succeeds with this many copies and fails with fewer.
    pub min_copies: Option<u8>,
    /// Reads even the files whose size, times and inode are as they were at the last publish.
    pub reread: bool,
    /// How many versions of `name` stay leased. `None` keeps the choice of the name's last publish.
    pub keep: Option<Keep>,
    /// Whether to add parity, from which lost blocks can be rebuilt. If `None`, the last version of
    /// `name` decides, or else the home's `parity` setting.
    pub parity: Option<bool>,
    /// Any rule for the versions of `name`, such as an age. It takes the place of `keep`.
    pub retention: Option<Retention>,
    /// Whether to keep modification times and modes. If `None`, the last version of `name` decides, or else the
    /// home's `times` setting.
    pub times: Option<bool>,
    /// Whether the members of the ring are shown `name`, and given its key. If `None`, the last version decides.
    pub listed: Option<bool>,
    /// A message for the history of `name`. It is encrypted if the name is.
    pub message: Option<String>,
    /// Signs no new version if the newest version of `name` has the same content and settings, and renews that
    /// version instead.
    pub if_changed: bool,
    pub(super) watching: Watching,
    /// The last version that this watch knows of, which is 0 for a new watch. If it is set and the name has a later
    /// version, the publish must not replace that with much less.
    pub(super) known_version: Option<u64>,
}

/// What a publish has to do with a watched folder.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Watching {
    No,
    /// The user starts a watch with it.
    Begins,
    /// The node has found a change.
    GoesOn,
}

impl PublishOptions {
    pub(super) fn check(&self) -> Result<()> {
        let is_about_name = self.keep.is_some() || self.retention.is_some();
        let problem = if self.lease.as_secs() == 0 {
            "a lease is at least a second long"
        } else if self.encrypt && (self.checksums || !self.keywords.is_empty()) {
            "keywords and checksums would give away what is encrypted"
        } else if self.encrypt && self.no_encrypt {
            "it cannot be both encrypted and not"
        } else if self.name.is_none() && is_about_name {
            "only a name has versions to keep"
        } else if self.name.is_none()
            && (self.message.is_some() || self.if_changed || self.listed == Some(true))
        {
            "only a name can be listed, have a message, or be compared with its last version"
        } else if self.message.as_ref().is_some_and(|text| text.len() > Details::MAX_MESSAGE_LEN) {
            "a message is at most 1,000 bytes long"
        } else {
            return Ok(());
        };
        Err(invalid(problem))
    }

    pub(super) fn novelty(&self) -> Novelty {
        match self.watching {
            Watching::No if self.if_changed => Novelty::Content,
            Watching::No => Novelty::Nothing,
            Watching::Begins if self.message.is_some() => Novelty::Nothing,
            Watching::Begins | Watching::GoesOn => Novelty::ContentOrTimes,
        }
    }
}

/// How many versions of a name stay leased.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keep {
    /// Every version, even those that a watched folder has made.
    All,
    /// The newest N versions, and also the newest N versions whose contents are distinct and not
    /// empty. The leases of all other versions are ended.
    Newest(NonZeroU32),
}

impl FromStr for Keep {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.trim() {
            "all" => Ok(Self::All),
            count => count
                .parse()
                .map(Self::Newest)
                .map_err(|_| invalid("expected a number from 1 up, or `all`")),
        }
    }
}

/// The result of a publish.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Published {
    /// The hash of the content's root block.
    pub id: BlockHash,
    /// The link, which is all that anyone needs to fetch the content.
    pub link: Link,
    /// The name and version number under which the content was signed.
    pub version: Option<(Name, u64)>,
    /// How much the content holds.
    pub totals: Totals,
    /// Whether the content has no bytes, or is an empty compressed stream or an empty archive.
    pub is_empty: bool,
    /// The bytes of the blocks that the ring did not have.
    pub new_bytes: u64,
    /// The number of copies on disk of the block that has the fewest.
    pub copies: u8,
    /// How many copies the ring wants. Repair adds the missing copies when it can.
    pub wanted_copies: u8,
    /// The hosts that could not take a copy.
    pub shortage: Shortage,
    /// Whether the content is only in the home's own store. It stays there until a node runs on the
    /// home and spreads it.
    pub is_offline: bool,
    /// When the lease ends unless it is renewed, in Unix seconds.
    pub leased_until: u64,
    /// How long each renewal of the lease lasts.
    pub lease: Duration,
    /// The bytes whose leases were ended, because only versions that are no longer [kept](Keep)
    /// needed them.
    pub released_bytes: u64,
    /// The root of its times and modes, if they were kept.
    pub times: Option<Root>,
    /// Whether members are shown its name.
    pub is_listed: bool,
    /// Whether the name had this content already, so that no version was signed.
    pub is_unchanged: bool,
    /// The number and the size of the version that the name led to before.
    pub replaced: Option<(u64, u64)>,
    pub(super) rendezvous: Vec<chordfs_chord::PeerId>,
}

impl Published {
    /// The link, with the way to the times and to the rendezvous if there are any. Hand this one out.
    pub fn full_link(&self) -> FullLink {
        FullLink::new(self.link.clone(), self.times).with_rendezvous(&self.rendezvous)
    }
}

impl Default for PublishOptions {
    fn default() -> Self {
        Self {
            pack: PackOptions::default(),
            name: None,
            keywords: Vec::new(),
            checksums: false,
            encrypt: false,
            no_encrypt: false,
            lease: Lease::YEAR.duration(),
            keeps_lease: false,
            min_copies: None,
            reread: false,
            keep: None,
            parity: None,
            retention: None,
            times: None,
            listed: None,
            message: None,
            if_changed: false,
            watching: Watching::No,
            known_version: None,
        }
    }
}

impl Client {
    /// Stores `input` in the ring, and returns once its copies are on disk. Every node with the
    /// home's publisher key renews its lease from then on. After a failure or a cancellation, repeating the call sends only the
    /// missing blocks.
    ///
    /// # Errors
    /// [`Error::TooFewCopies`] if hosts are full, and [`Error::NotMember`] if the peers that were
    /// given are not of this home's ring.
    #[tracing::instrument(level = "debug", skip_all)]
    pub async fn publish(
        &self,
        input: impl Into<Input>,
        mut options: PublishOptions,
    ) -> Result<Published> {
        options.check()?;
        let input = input.into();
        let inspect = move |home: &Home| {
            input.paths().into_iter().try_for_each(|path| check_is_no_secret(home, path))?;
            Ok::<_, Error>((input.file_name().unwrap_or_default(), input))
        };
        let (file_name, input) = self.home.run(inspect).await?;
        if !options.keywords.is_empty() {
            options.keywords.push(String::from_utf8_lossy(&file_name).into());
            options.keywords.extend(options.name.iter().map(|label| label.as_str().into()));
            // Checked now, so that a bad word fails before anything is stored.
            Words::new(&options.keywords)?;
        }
        self.home.hide_from(&mut options.pack);
        let settings = self.home.run(|home| home.settings(&Settings::default())).await?;

        let (session, group) = self.member_session().await?;
        let mut session = session.with_patience(&self.home, self.patience).await?;
        let ring = group.ring();
        if let Some(copies) = options.min_copies {
            let wanted = ring.charter().replicas;
            if copies > wanted {
                return Err(invalid(format!(
                    "{} {copies}, and this ring keeps {wanted}",
                    reason::MIN_COPIES
                )));
            }
            if copies > 1 && session.is_offline() {
                return Err(Error::NoOtherHost);
            }
            session.files = Files::new(session.files.client().with_min_copies(copies));
        }
        let own_ring = ring.clone();
        let catalogue = &self.home.run(|home| home.catalogue(own_ring)).await?;
        let (registry, files) =
            (HomeRegistry { home: &self.home, session: &session, catalogue }, &session.files);
        registry.declare_member(&group).await?;
        adoption::enter(&self.home, catalogue, Some(files)).await?;
        let last = self.inherit(&registry, &mut options).await?;
        let declines_parity = options.name.is_some() && options.parity == Some(false);
        let input = match last.filter(|last| options.if_changed && last.newest.1 > 0) {
            Some(_) => unless_emptied(input, options.pack.clone()).await?,
            None => input,
        };
        let input = match last
            .filter(|last| options.known_version.is_some_and(|known| known < last.newest.0))
        {
            Some(last) => unless_behind(input, &options, last.newest).await?,
            None => input,
        };
        options.parity.get_or_insert(settings.adds_parity());
        if options.watching != Watching::No {
            options.times.get_or_insert(true);
        }
        options.pack.keeps_times |= options.times.unwrap_or(settings.keeps_times());
        if options.name.is_none() && !options.encrypt && !options.no_encrypt {
            self.warn_if_encrypted_before(&file_name).await;
        }
        let upload = Upload { registry, options, file_name, declines_parity };
        let published = upload.run(input).await.map_err(|error| explain(error, &session));
        let replaced = last.map(|last| last.newest);
        let published = published
            .map(|done| Published { replaced: replaced.filter(|_| !done.is_unchanged), ..done });
        if let Ok(Published { version: Some((name, _)), .. }) = &published {
            self.update_directory(&session, &group, catalogue, name).await;
        }
        self.tend_leases(ring, files).await;
        control::notify_of_change(&self.home).await;
        session.close().await;
        published
    }

    /// The id that [`publish`](Self::publish) would give `input` unencrypted. It stores nothing.
    pub async fn hash(&self, input: impl Into<Input>, mut options: PackOptions) -> Result<Packed> {
        let input = input.into();
        let hash = move |home: &Home| {
            input.paths().into_iter().try_for_each(|path| check_is_no_secret(home, path))?;
            home.hide_from(&mut options);
            Ok(fs_layer::hash(input, &options)?)
        };
        self.home.run(hash).await
    }

    /// A failure is only a warning, because the version is published, and a node tries again.
    pub(super) async fn update_directory(
        &self,
        session: &Session,
        group: &Group,
        catalogue: &Catalogue,
        name: &Name,
    ) {
        if let Err(error) =
            directory::update(&self.home, &session.files, group, catalogue, Some(name)).await
        {
            tracing::warn!(
                "the list of names that members see is not up to date: {}",
                report(&error)
            );
        }
    }

    /// Does what the home's node would do after a publish, if no node runs.
    pub(super) async fn tend_leases(&self, ring: &Membership, files: &Files) {
        let tend = async {
            let leases = Leases::load(&self.home, ring).await?;
            // Until an old publication has moved, the home's own leases keep it, whatever `keep` says.
            if leases.has_old_publications || !self.home.has_running_node().await {
                leases.adopt_old(files).await?.release_all(files).await?;
            }
            Result::<_>::Ok(())
        };
        if let Err(error) = tend.await {
            tracing::debug!(error = report(&error), "older leases are ended later");
        }
    }

    /// Fills in the `options` that were left to the last version of the name. Returns the settings of that version.
    ///
    /// The name stays encrypted if either its head or the catalogue says that it is, because either
    /// may be out of reach.
    async fn inherit(
        &self,
        registry: &HomeRegistry<'_>,
        options: &mut PublishOptions,
    ) -> Result<Option<NameSettings>> {
        let Some(label) = options.name.clone() else { return Ok(None) };
        let name = Name { publisher: registry.catalogue.author().peer_id(), label };
        let is_open = !options.encrypt && !options.no_encrypt;
        let head = async { if is_open { registry.newest_version(&name).await } else { Ok(None) } };
        let (head, last) =
            tokio::join!(head, registry.catalogue.settings_of(&registry.session.files, &name));
        let (head, last) = (head?, last?);
        if is_open {
            options.encrypt = head.is_some_and(|head| head.is_encrypted())
                || last.is_some_and(|last| last.is_encrypted);
            if options.encrypt && (options.checksums || !options.keywords.is_empty()) {
                return Err(Error::NameIsEncrypted(name.label));
            }
        }
        if let Some(last) = last {
            options.parity = options.parity.or(last.parity);
            options.times = options.times.or(last.times);
            options.listed.get_or_insert(last.is_listed);
            if options.keeps_lease {
                options.lease = last.lease.duration();
            }
        }
        Ok(last)
    }

    /// Warns if this home has published `file_name` encrypted before. It only warns, because
    /// without a name there is no way to tell whether the two publications are the same thing.
    async fn warn_if_encrypted_before(&self, file_name: &[u8]) {
        let wanted = file_name.to_vec();
        let was_encrypted = move |home: &Home| !wanted.is_empty() && home.has_encrypted(&wanted);
        if self.home.run(was_encrypted).await {
            tracing::warn!(
                "{} is being published in plain text, though this home has published it encrypted before",
                Printable(file_name)
            );
        }
    }
}

/// Refuses a watched folder that lacks what the name's `newest` version has, which is given by its number and its size.
/// That is more often a new laptop, or one that was restored from an old backup, than a wish to delete.
async fn unless_behind(
    input: Input,
    options: &PublishOptions,
    newest: (u64, u64),
) -> Result<Input> {
    let (pack, (version, bytes)) = (options.pack.clone(), newest);
    let is_new_watch = options.watching == Watching::Begins;
    let least = if is_new_watch { bytes.div_ceil(2) } else { bytes };
    offload(move || match (input.measure(&pack), &input.paths()[..]) {
        (own, [folder]) if own < least => {
            Err(Error::FolderBehind { folder: folder.into(), version, is_new_watch })
        }
        _ => Ok(input),
    })
    .await
}

/// Refuses folders that hold no byte. In a job that nobody watches, that is more often a drive that is not mounted than a
/// wish to publish nothing.
async fn unless_emptied(input: Input, options: PackOptions) -> Result<Input> {
    const MAX_LOOKED_AT: usize = 1000;
    offload(move || match input.paths()[..] {
        [first, ..]
            if first.is_dir() && input.measure_some(&options, MAX_LOOKED_AT) == (0, true) =>
        {
            Err(Error::FolderEmptied(first.into()))
        }
        _ => Ok(input),
    })
    .await
}

/// If `error` reports too few copies, adds the hosts that caused it and a remedy.
fn explain(error: Error, session: &Session) -> Error {
    let Error::Storage(cause) = error else { return error };
    let shortage = Shortage::of(&session.files.client().obstacles());
    match shortage::remedy(&cause) {
        Some(remedy) => Error::TooFewCopies { cause, shortage, remedy: remedy.into() },
        None => Error::Storage(cause),
    }
}

pub(crate) fn check_is_no_secret(home: &Home, path: &Path) -> Result<()> {
    let canonical = path.resolved().unwrap_or_default();
    let is_key = canonical.extension().is_some_and(|kind| kind.eq_ignore_ascii_case("key"));
    let is_home = |folder: &Path| {
        home.path().resolved().is_ok_and(|own| crate::places::is_same(folder, &own))
    };
    if (is_key && canonical.parent().is_some_and(is_home)) || is_secret(&canonical) {
        return Err(Error::Secret(path.into()));
    }
    Ok(())
}
