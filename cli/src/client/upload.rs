//! Running the file layer's publish transaction for a home, once the arguments have been checked.

use chordfs_blockstore::Identity;
use chordfs_fs_layer::{self as fs_layer, Input, Receipt, Request, Retention, Secret, Transaction};

use super::{Keep, PublishOptions, Published, fit::Fit, publish::Watching, registry::HomeRegistry};
use crate::{
    clock::unix_time, error::Result, home::Home, report::conflicts, shortage::Shortage,
    text::report,
};

pub struct Upload<'a> {
    pub registry: HomeRegistry<'a>,
    pub options: PublishOptions,
    pub file_name: Vec<u8>,
    /// Whether the user, or the last version of the name, has asked for no parity.
    pub declines_parity: bool,
}

impl Upload<'_> {
    pub async fn run(&self, input: Input) -> Result<Published> {
        let HomeRegistry { home, session, catalogue } = self.registry;
        let is_encrypted = self.options.encrypt;
        let (stat_cache, input) =
            home.run(move |home| (home.stat_cache(&input.paths(), is_encrypted), input)).await;
        let mut request = self.request(catalogue.author());
        request.options.stat_cache = stat_cache;
        let (files, options) = (&session.files, request.options.clone());
        let transaction =
            Transaction::begin(self.registry.publisher(), request, home.path()).await?;

        let copies = self.options.min_copies.unwrap_or(files.client().replicas());
        let stored = match input.again().filter(|_| !session.is_offline()) {
            Some(again) => {
                Fit { files, input: again.into(), options: &options, copies }
                    .guard(transaction.store(input))
                    .await
            }
            None => transaction.store(input).await,
        };
        self.tidy_home().await;
        Ok(self.report(transaction.finish(stored).await?))
    }

    fn request(&self, author: &Identity) -> Request {
        let mut options = fs_layer::PublishOptions::default();
        options.pack = self.options.pack.clone();
        options.pack.secret = self.options.encrypt.then(|| Secret::of(author));
        options.lease = self.options.lease.into();
        options.author = Some(author.clone());
        options.is_summing_every_file = self.options.checksums;
        options.rereads = self.options.reread;
        options.has_parity = self.options.parity == Some(true);
        let keep = self.options.keep.map(|keep| match keep {
            Keep::All => Retention::All,
            Keep::Newest(count) => Retention::Newest(count),
        });
        Request {
            options,
            retention: self.options.retention.or(keep),
            keeps_times: self.options.times,
            is_listed: self.options.listed == Some(true),
            message: self.options.message.clone(),
            novelty: self.options.novelty(),
            is_automatic: self.options.watching == Watching::GoesOn,
            declines_parity: self.declines_parity,
            file_name: self.file_name.clone(),
            label: self.options.name.clone(),
            keywords: self.options.keywords.clone(),
        }
    }

    /// Updates and cleans the home after an upload, whether or not the upload succeeded.
    async fn tidy_home(&self) {
        let home = self.registry.home;
        if self.options.encrypt {
            let file_name = self.file_name.clone();
            home.run(move |home| home.note_encrypted(&file_name)).await;
        }
        home.run(Home::tidy_cache).await;
        home.run(Home::remove_leftovers).await;
    }

    fn report(
        &self,
        Receipt {
            publication,
            stored,
            full_keywords,
            released_bytes,
            held_back,
            conflicts,
            is_unchanged,
        }: Receipt,
    ) -> Published {
        let HomeRegistry { session, catalogue, .. } = self.registry;
        if let Some(error) = held_back {
            tracing::warn!("older leases are ended later: {}", report(&error));
        }
        conflicts::describe(&conflicts).iter().for_each(|conflict| tracing::warn!("{conflict}"));
        for word in full_keywords {
            tracing::warn!(
                "`{word}` is too common to take another entry; its other words will find it"
            );
        }
        Published {
            id: publication.id,
            version: publication.name().cloned().zip(publication.version),
            is_empty: publication.is_empty(),
            leased_until: unix_time().as_secs() + publication.lease.duration().as_secs(),
            lease: publication.lease.duration(),
            times: publication.times,
            is_listed: publication.is_listed,
            is_unchanged,
            link: publication.link,
            replaced: None,
            rendezvous: session
                .group
                .as_ref()
                .map(|group| group.roster().hosts_at_rendezvous())
                .unwrap_or_default(),
            totals: stored.totals,
            new_bytes: stored.new_bytes,
            copies: stored.copies,
            wanted_copies: catalogue.ring().charter().replicas,
            shortage: Shortage::of(&session.files.client().obstacles()),
            is_offline: session.is_offline(),
            released_bytes,
        }
    }
}
