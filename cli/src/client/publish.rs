//! Publishing, listing and unpublishing.

use std::{path::Path, sync::Arc, time::Duration};

use chordfs_blockstore::{BlockHash, Identity, Lease, Record};
use chordfs_chord::Membership;
use chordfs_fs_layer::{
    self as fs_layer, Files, Input, Label, Link, Name, PackOptions, Packed, Pointer, Root, Secret,
    Target, Totals, Words,
};

use super::Client;
use crate::{
    connection::Connection,
    control,
    entry_points::name_in_link,
    error::{Error, Result},
    home::{Home, Publication},
    leases,
    resolve::Resolver,
    shortage::{self, Shortage},
    status::ListEntry,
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
    /// How long hosts keep it after this home's node last renewed it. A year by default.
    pub lease: Duration,
    /// Succeeds with this many copies if full hosts allow no more, and fails with fewer.
    pub min_copies: Option<u8>,
    /// Reads even the files whose size, times and inode are as they were at the last publish.
    pub reread: bool,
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
}

/// One publish, from its checked arguments on.
struct Upload<'a> {
    home: &'a Home,
    connection: &'a Connection,
    ring: &'a Membership,
    options: PublishOptions,
    file_name: Vec<u8>,
}

impl Default for PublishOptions {
    fn default() -> Self {
        Self {
            pack: PackOptions::default(),
            name: None,
            keywords: Vec::new(),
            checksums: false,
            encrypt: false,
            lease: Lease::YEAR.duration(),
            min_copies: None,
            reread: false,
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

        let (mut connection, group) = Connection::as_member(&self.home, &self.peers).await?;
        let ring = group.ring();
        if let Some(copies) = options.min_copies {
            let wanted = ring.charter().replicas;
            if copies > wanted {
                return Err(invalid(format!(
                    "--min-copies is {copies}, and this ring keeps {wanted}"
                )));
            }
            connection.files = Files::new(connection.files.client().with_min_copies(copies));
        }
        let upload = Upload { home: &self.home, connection: &connection, ring, options, file_name };
        let published = upload.run(input).await.map_err(|error| explain(error, &connection))?;
        control::notify_of_change(&self.home).await;
        connection.close().await;
        Ok(published)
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

    /// What this home publishes and mirrors.
    pub async fn list(&self) -> Result<Vec<ListEntry>> {
        self.home.run(ListEntry::all_in).await
    }

    /// Stops renewing `target`: an id, one version of a name, or all of them. Returns how many
    /// publications that was. Their copies stay until the leases end and hosts need the room.
    ///
    /// # Errors
    /// [`Error::NotPublished`] if there is none.
    pub async fn unpublish(&self, target: &Target) -> Result<usize> {
        if !target.path.is_empty() {
            return Err(invalid("this takes a whole publication, not a path inside one"));
        }
        let meant = self.reference(target).await?;
        let is_meant = move |own: &Publication| {
            let is_that_version = meant.version.is_none() || meant.version == own.version;
            meant.pointer == Pointer::Id(own.id)
                || (meant.pointer == own.link.pointer && is_that_version)
        };
        let remove = move |home: &Home| {
            let found: Vec<_> = home.publications()?.into_iter().filter(is_meant).collect();
            found.iter().try_for_each(|own| home.remove_publication(own))?;
            if found.is_empty() { Err(Error::NotPublished) } else { Ok(found.len()) }
        };
        let removed = self.home.run(remove).await?;
        control::notify_of_change(&self.home).await;
        Ok(removed)
    }
}

impl Upload<'_> {
    async fn run(self, input: Input) -> Result<Published> {
        let files = &self.connection.files;
        let author = self.home.run(Home::publisher).await?;
        let records = Arc::new(self.home.run(Home::new_record_file).await);
        let mut options = fs_layer::PublishOptions::default();
        options.pack = self.options.pack.clone();
        options.pack.secret = self.options.encrypt.then(|| Secret::of(&author));
        options.lease = self.options.lease.into();
        options.author = Some(author.clone());
        options.is_summing_every_file = self.options.checksums;
        let sink = records.clone();
        options.on_record = Some(Arc::new(move |record| sink.add(record)));
        options.rereads = self.options.reread;
        let is_encrypted = self.options.encrypt;
        let find_cache = move |home: &Home| (home.stat_cache(&input.paths(), is_encrypted), input);
        let (stat_cache, input) = self.home.run(find_cache).await;
        options.stat_cache = stat_cache;
        let stored = files.publish(input, options).await;
        self.home.run(Home::tidy_cache).await;
        let stored = stored?;

        let root = stored.root;
        let link = Link {
            pointer: Pointer::Id(root.id),
            key: root.key,
            file_name: self.file_name.clone(),
            is_executable: stored.is_executable,
            ring: self.ring.tag(),
            addrs: Vec::new(),
        };
        let mut publication = Publication {
            id: root.id,
            link,
            version: None,
            bytes: stored.totals.bytes,
            lease: self.options.lease.into(),
            keywords: self.options.keywords.clone(),
        };
        let hosts = self.connection.hosts_for(self.home, root.id).await?;
        let signed = self.sign_version(&author, root, &mut publication).await?;
        name_in_link(&mut publication.link, &hosts);
        let saved = publication.clone();
        let save = move |home: &Home| {
            signed.iter().for_each(|record| records.add(record));
            home.save_publication(saved, &records)
        };
        self.home.run(save).await?;
        for word in leases::index(files, self.home, self.ring, &publication).await? {
            tracing::warn!(
                "`{word}` is too common to take another entry; its other words will find it"
            );
        }
        Ok(Published {
            id: root.id,
            version: publication.name().cloned().zip(publication.version),
            link: publication.link,
            totals: stored.totals,
            new_bytes: stored.new_bytes,
            copies: stored.copies,
            wanted_copies: self.ring.charter().replicas,
            shortage: Shortage::of(&files.client().obstacles()),
            is_offline: self.connection.is_offline(),
        })
    }

    /// If a name was asked for, signs `root` as its next version and points `publication` at that.
    /// Returns the records to renew.
    async fn sign_version(
        &self,
        author: &Identity,
        root: Root,
        publication: &mut Publication,
    ) -> Result<Vec<Record>> {
        let Some(label) = &self.options.name else { return Ok(Vec::new()) };
        let files = &self.connection.files;
        let name = Name { publisher: author.peer_id(), label: label.clone() };
        let resolver = Resolver::for_owner(files, self.home);
        let seen = resolver.seen(&name).await;
        let (version, records) =
            files.publish_version(author, label, root, seen, publication.lease).await?;
        resolver.remember(&name, &version).await;
        publication.version = Some(version.number());
        publication.link.key = root.key.map(|_| name.key(&Secret::of(author)));
        publication.link.pointer = Pointer::Name(name);
        Ok(records.into())
    }
}

/// Adds the hosts that are to blame and the remedy, if `error` is a lack of copies.
fn explain(error: Error, connection: &Connection) -> Error {
    let Error::Storage(cause) = error else { return error };
    let shortage = Shortage::of(&connection.files.client().obstacles());
    match shortage::remedy(&cause) {
        Some(remedy) => Error::TooFewCopies { cause, shortage, remedy },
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
