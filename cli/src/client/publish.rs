//! Publishing and listing.

use std::{num::NonZeroU32, path::Path, str::FromStr, time::Duration};

use chordfs_blockstore::{BlockHash, Lease};
use chordfs_fs_layer as fs_layer;
use chordfs_fs_layer::{
    Files, Input, Label, Link, Name, PackOptions, Packed, Printable, Registry, Totals, Words,
};

use super::{Client, registry::HomeRegistry, upload::Upload};
use crate::{
    error::{Error, Result, reason},
    home::{Home, Settings, entry_points::LinkHosts},
    protocol::control,
    report::status::ListEntry,
    session::Session,
    shortage::{self, Shortage},
    text::invalid,
};

/// How to publish.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PublishOptions {
    /// What to leave out, and the count of bytes that are done. The home is always left out.
    pub pack: PackOptions,
    /// Signs it as the next version of this name.
    pub name: Option<Label>,
    /// Lets members find it by these words, and by those of its name and its file name.
    pub keywords: Vec<String>,
    /// Lets each file of a folder be fetched by its SHA-256 or BLAKE3. A single file always can be.
    pub checksums: bool,
    /// Hides contents and file names from the hosts, by convergent encryption under the home's
    /// publisher key. Only the link holds the key. It excludes `keywords` and `checksums`.
    pub encrypt: bool,
    /// Lets a `name` that is encrypted go on in plain text. Without this it stays encrypted.
    pub no_encrypt: bool,
    /// How long hosts keep it after this home's node last renewed it. A year by default.
    pub lease: Duration,
    /// Succeeds with this many copies if full hosts allow no more, and fails with fewer.
    pub min_copies: Option<u8>,
    /// Reads even the files whose size, times and inode are as they were at the last publish.
    pub reread: bool,
    /// How many versions of `name` stay leased. Without it, as many as at its last publish.
    pub keep: Option<Keep>,
    /// Adds parity, from which lost blocks can be rebuilt. Without it the home's `parity` setting decides.
    pub parity: Option<bool>,
}

/// How many versions of a name stay leased.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keep {
    /// All of them, as at first.
    All,
    /// The newest so many, and as many again as it takes to have so many that differ and are not
    /// empty. The leases of the others are ended.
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

/// What came of publishing.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Published {
    /// The hash of its root block.
    pub id: BlockHash,
    /// All that anyone needs to fetch it.
    pub link: Link,
    /// The name and version that it was signed as.
    pub version: Option<(Name, u64)>,
    /// How much it holds.
    pub totals: Totals,
    /// Whether it holds no bytes, or is a compressed stream or an archive of nothing.
    pub is_empty: bool,
    /// The bytes of the blocks that the ring did not have.
    pub new_bytes: u64,
    /// The fewest hosts that have any one of its blocks on disk.
    pub copies: u8,
    /// How many the ring wants. Repair adds the rest when it can.
    pub wanted_copies: u8,
    /// The hosts that stood in the way of a copy.
    pub shortage: Shortage,
    /// Whether it is only in the home's own store, until a node runs there and spreads it.
    pub is_offline: bool,
    /// When its lease ends unless it is renewed, in Unix seconds.
    pub leased_until: u64,
    /// The size of what only the versions that are no longer [kept](Keep) needed.
    pub released_bytes: u64,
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
            min_copies: None,
            reread: false,
            keep: None,
            parity: None,
        }
    }
}

impl Client {
    /// Stores `input` in the ring, and returns once its copies are on disk. The home's node renews
    /// it from then on. After a failure or a cancellation the same call sends only what is missing.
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
        if options.lease.as_secs() == 0 {
            return Err(invalid("a lease is at least a second long"));
        }
        if options.encrypt && (options.checksums || !options.keywords.is_empty()) {
            return Err(invalid("keywords and checksums would give away what is encrypted"));
        }
        if options.encrypt && options.no_encrypt {
            return Err(invalid("it cannot be both encrypted and not"));
        }
        if options.keep.is_some() && options.name.is_none() {
            return Err(invalid("only a name has versions to keep"));
        }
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
        options.pack.secret_folder = Some(self.home.path().into());
        if options.parity.is_none() {
            options.parity = Some(
                self.home.run(|home| home.settings(&Settings::default())).await?.adds_parity(),
            );
        }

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
            session.files = Files::new(session.files.client().with_min_copies(copies));
        }
        let registry = HomeRegistry { home: &self.home, session: &session, ring };
        if !options.encrypt && !options.no_encrypt {
            options.encrypt = self.stays_encrypted(&registry, &options).await?;
            if options.name.is_none() {
                self.warn_if_encrypted_before(&file_name).await;
            }
        }
        let upload = Upload { registry, options, file_name };
        let published = upload.run(input).await.map_err(|error| explain(error, &session));
        control::notify_of_change(&self.home).await;
        session.close().await;
        published
    }

    /// The id that [`publish`](Self::publish) would give `input` unencrypted. It stores nothing.
    pub async fn hash(&self, input: impl Into<Input>, mut options: PackOptions) -> Result<Packed> {
        let input = input.into();
        let hash = move |home: &Home| {
            input.paths().into_iter().try_for_each(|path| check_is_no_secret(home, path))?;
            options.secret_folder = Some(home.path().into());
            Ok(fs_layer::hash(input, &options)?)
        };
        self.home.run(hash).await
    }

    /// What this home publishes and mirrors. Each link leads to today's hosts.
    pub async fn list(&self) -> Result<Vec<ListEntry>> {
        let mut entries = self.home.run(ListEntry::all_in).await?;
        if !entries.is_empty() {
            self.refresh_hosts().await;
            let is_running = control::is_running(&self.home).await;
            let hosts = self.home.run(move |home| LinkHosts::of(home, is_running)).await?;
            entries.iter_mut().for_each(|entry| hosts.point(&mut entry.link));
        }
        Ok(entries)
    }

    /// Whether the name in `options` is encrypted: its newest version is, or this home's last one was.
    /// So each home has to be told before it goes on in plain text.
    async fn stays_encrypted(
        &self,
        registry: &HomeRegistry<'_>,
        options: &PublishOptions,
    ) -> Result<bool> {
        let Some((label, author)) =
            options.name.clone().zip(self.home.run(Home::publisher_if_any).await?)
        else {
            return Ok(false);
        };
        let name = Name { publisher: author.peer_id(), label };
        let own = registry.versions_of(&name).await?;
        let is_encrypted = own.last().is_some_and(|last| last.link.key.is_some())
            || registry.newest_version(&name).await?.is_some_and(|newest| newest.is_encrypted());
        if is_encrypted && (options.checksums || !options.keywords.is_empty()) {
            return Err(Error::NameIsEncrypted(name.label));
        }
        Ok(is_encrypted)
    }

    /// With no name there is no telling whether it is the same thing, so it is only warned of.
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

/// Adds the hosts that are to blame and the remedy, if `error` is a lack of copies.
fn explain(error: Error, session: &Session) -> Error {
    let Error::Storage(cause) = error else { return error };
    let shortage = Shortage::of(&session.files.client().obstacles());
    match shortage::remedy(&cause) {
        Some(remedy) => Error::TooFewCopies { cause, shortage, remedy: remedy.into() },
        None => Error::Storage(cause),
    }
}

fn check_is_no_secret(home: &Home, path: &Path) -> Result<()> {
    let canonical = path.canonicalize().unwrap_or_default();
    let is_key = canonical.extension().is_some_and(|kind| kind == "key");
    if is_key && canonical.parent() == home.path().canonicalize().ok().as_deref() {
        return Err(Error::Secret(path.into()));
    }
    Ok(())
}
