//! The file layer: seeded properties, checksums, names, search and mirrors.

use std::{io::Read, time::Duration};

use anyhow::Result;
use bytes::Bytes;
use chordfs_blockstore::{BlockHash, Identity, Item, Lease, Record, Settings, Topic};
use chordfs_chord::{Addr, Charter, Config, Invite, Membership, sim::Conditions};
use chordfs_fs_layer::{
    Checksum, Error, Files, Link, Listing, Name, PackOptions, Pointer, Progress, PublishOptions,
    Root, SaveOptions, SearchKey, Secret, Source, Subject, Target, Words, hash,
};
use chordfs_test_runtime::{async_test, simulated_test};
use chordfs_tests::{
    storage::{Storage, fetch, publish},
    trees::{contents, grow_tree},
};
use futures::TryStreamExt;
use tokio::time::sleep;

async fn ring(hosts: usize) -> Result<Storage> {
    Storage::of(hosts, 2, Config::default(), Settings::default()).await
}

fn author(number: u8) -> Identity {
    Identity::from_secret([number; 32])
}

/// Random bytes with runs of zeros, at a size on or near one of the chunker's thresholds.
fn sample(rng: &mut fastrand::Rng) -> Bytes {
    let threshold = [1, 128 << 10, 256 << 10, 1 << 20, 4 << 20][rng.usize(..5)];
    let mut bytes = vec![0; threshold + rng.usize(..3) - 1];
    let random_until = rng.usize(..=2 * bytes.len()).min(bytes.len());
    rng.fill(&mut bytes[..random_until]);
    bytes.into()
}

#[async_test]
async fn any_tree_round_trips() -> Result<()> {
    let ring = ring(1).await?;
    let files = ring.files();
    for seed in 0..24 {
        let scratch = tempfile::tempdir()?;
        let [original, copy] = ["original", "copy"].map(|name| scratch.path().join(name));
        grow_tree(&original, &mut fastrand::Rng::with_seed(seed), 3)?;
        let mut options = PublishOptions::default();
        options.pack.secret = (seed % 2 == 0).then(|| Secret::of(&author(1)));
        let root = files.publish(Source::Path(original.clone()), options.clone()).await?.root;
        files.save(&files.open(root).await?, &copy, &SaveOptions::default()).await?;
        assert!(contents(&copy) == contents(&original), "seed {seed}");
        assert_eq!(hash(Source::Path(copy), &options.pack)?.root, root, "seed {seed}");
    }
    Ok(())
}

#[simulated_test]
async fn any_range_equals_the_slice() -> Result<()> {
    let ring = ring(2).await?;
    for seed in 0..30 {
        let (mut rng, files, mut options) =
            (fastrand::Rng::with_seed(seed), ring.files(), PublishOptions::default());
        let bytes = sample(&mut rng);
        options.pack.secret = rng.bool().then(|| Secret::of(&author(1)));
        let root = files.publish(Source::Bytes(bytes.clone()), options).await?.root;
        let file = files.open(root).await?.into_file()?;
        for _ in 0..8 {
            let [start, end] = [(); 2].map(|()| rng.usize(..bytes.len() * 9 / 8 + 2));
            let read: Vec<_> = files.read(&file, start as u64..end as u64, 2).try_collect().await?;
            assert!(
                read.concat() == bytes.get(start..end.min(bytes.len())).unwrap_or_default(),
                "seed {seed}"
            );
        }
    }
    Ok(())
}

struct Dribble(Bytes, fastrand::Rng);

impl Read for Dribble {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let len = self.1.usize(1..70_000).min(buffer.len()).min(self.0.len());
        buffer[..len].copy_from_slice(&self.0.split_to(len));
        Ok(len)
    }
}

#[test]
fn the_id_does_not_depend_on_how_reads_are_split() -> Result<()> {
    for seed in 0..40 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (bytes, options) = (sample(&mut rng), PackOptions::default());
        let dribbled = hash(Source::Reader(Box::new(Dribble(bytes.clone(), rng))), &options)?;
        assert_eq!(dribbled.root, hash(Source::Bytes(bytes), &options)?.root, "seed {seed}");
    }
    Ok(())
}

#[test]
fn links_invites_and_records_round_trip() -> Result<()> {
    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (signer, port) = (author(rng.u8(..)), rng.u16(..));
        let forms = [
            format!("127.0.0.1:{port}"),
            format!("[::1]:{port}"),
            format!("/dns/a.example/udp/{port}/quic-v1"),
        ];
        let addrs: Vec<Addr> =
            forms[..rng.usize(..=3)].iter().map(|text| text.parse()).collect::<Result<_, _>>()?;
        let membership =
            Membership::generate(Charter { replicas: rng.u8(..), private: rng.bool() })?;
        let name = Name { publisher: signer.peer_id(), label: format!("é{seed}").parse()? };
        let file_name: Vec<u8> = (0..rng.usize(..255)).map(|_| rng.u8(..)).collect();
        let link = Link {
            key: rng.bool().then(|| name.key(&Secret::of(&signer))),
            pointer: if rng.bool() {
                Pointer::Name(name)
            } else {
                Pointer::Id(BlockHash::of(&file_name))
            },
            file_name: file_name.clone(),
            is_executable: rng.bool(),
            ring: membership.tag(),
            addrs: addrs.clone(),
        };
        assert_eq!(Target::parse(link.to_string().as_bytes())?.link, Some(link));
        let invite = Invite { membership, addrs };
        assert_eq!(invite.to_string().parse::<Invite>()?, invite);
        let record = Record::new(
            &signer,
            Topic::shared([rng.u8(..); 32]),
            [0; 32],
            rng.u64(..),
            file_name.into(),
        );
        assert_eq!(Record::from_bytes(record.as_bytes().clone()), Some(record));
    }
    Ok(())
}

#[simulated_test]
async fn false_records_cannot_hide_a_checksum() -> Result<()> {
    let ring = ring(3).await?;
    let files = ring.files();
    let publish_as = async |number, bytes: &'static [u8]| {
        let (mut options, (keep, kept)) = (PublishOptions::default(), std::sync::mpsc::channel());
        options.author = Some(author(number));
        options.on_record =
            Some(std::sync::Arc::new(move |record| drop(keep.send(record.clone()))));
        files
            .publish(Source::Bytes(bytes.into()), options)
            .await
            .map(|_| kept.try_iter().collect::<Vec<_>>())
    };
    let (truth, decoy) = (publish_as(1, b"abc").await?, publish_as(2, b"ab").await?);
    // A second ring, whose first page for the checksum is full of claims for the decoy.
    let ring = self::ring(3).await?;
    let files = ring.files();
    publish(&files, &"ab".into()).await?;
    let lie = |slot: usize| {
        let slot = *BlockHash::of(&slot.to_be_bytes()).as_bytes();
        Item::from(Record::new(&author(2), truth[0].topic(), slot, 0, decoy[0].value().clone()))
    };
    files.client().put((0..Topic::MAX_RECORDS).map(lie).collect(), Lease::YEAR).await?;
    let sha256 = b"sha256:ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    let Subject::Checksum(sum @ Checksum::Sha256(_)) = Target::parse(sha256)?.subject else {
        unreachable!()
    };
    assert!(matches!(files.find_by_checksum(&[sum]).await, Err(Error::NotFound(_))));
    let mut options = PublishOptions::default();
    options.author = Some(author(1));
    files.publish(Source::Bytes("abc".into()), options).await?;
    assert_eq!(files.find_by_checksum(&[sum]).await?.size(), 3);
    Ok(())
}

fn release() -> Result<Name> {
    Ok(Name { publisher: author(1).peer_id(), label: "release".parse()? })
}

fn root(number: u8) -> Root {
    Root::plain([number; 32].into())
}

#[simulated_test]
async fn a_name_never_goes_back_and_cannot_be_forged() -> Result<()> {
    let (mut ring, name) = (ring(4).await?, release()?);
    let files = ring.files();
    let (_, old) =
        files.publish_version(&author(1), &name.label, root(1), None, Lease::YEAR).await?;
    let (newest, _) =
        files.publish_version(&author(1), &name.label, root(2), None, Lease::YEAR).await?;
    let replay = || old.iter().cloned().map(Item::from).collect::<Vec<_>>();
    files.client().put(replay(), Lease::YEAR).await?;
    let forged = Record::new(&author(2), old[0].topic(), [0; 32], 9, old[0].value().clone());
    assert!(files.client().put(vec![forged.into()], Lease::YEAR).await.is_err());
    assert_eq!(ring.files().newest_version(&name, None).await?, newest);

    // Holders that have only the old version cannot roll back a reader who has seen the new
    // version.
    ring = self::ring(4).await?;
    ring.files().client().put(replay(), Lease::YEAR).await?;
    assert_eq!(ring.files().newest_version(&name, None).await?.number(), 1);
    assert_eq!(ring.files().newest_version(&name, Some(newest.clone())).await?, newest);
    Ok(())
}

#[simulated_test]
async fn racing_publishes_end_the_same_way_on_every_host() -> Result<()> {
    let (ring, name) = (ring(6).await?, release()?);
    ring.cluster.network.set_conditions(Conditions::WIDE_AREA);
    let race = async |number| {
        ring.files().publish_version(&author(1), &name.label, root(number), None, Lease::YEAR).await
    };
    futures::future::try_join_all([1, 2, 3].map(race)).await?;
    let mut views = Vec::new();
    for server in ring.servers.values() {
        let files = Files::new(server.client().clone());
        views.push(files.history(&name, files.newest_version(&name, None).await?).await?);
    }
    assert!(views.iter().all(|view| *view == views[0] && !view.is_empty()));
    Ok(())
}

#[simulated_test]
async fn a_common_word_is_cut_and_a_rare_one_still_finds() -> Result<()> {
    let (ring, key) = (ring(3).await?, SearchKey([7; 32]));
    let files = ring.files();
    let mut too_common = Vec::new();
    for number in 0..=Topic::MAX_RECORDS {
        let id = BlockHash::of(&number.to_be_bytes());
        let listing =
            Listing { id, file_name: Vec::new(), version: None, size: 1, is_executable: false };
        let words = Words::new(&["linux", if number == Topic::MAX_RECORDS { "rare" } else { "" }])?;
        too_common.extend(files.index(&author(1), &key, listing, &words, Lease::YEAR).await?.1);
    }
    assert_eq!(too_common, ["linux"]);
    for (words, key, expected) in [
        ("LINUX", key, (Topic::MAX_RECORDS, true)),
        ("linux rare", key, (1, false)),
        ("linux absent", key, (0, false)),
        ("rare", SearchKey([8; 32]), (0, false)),
    ] {
        let found = files.search(&key, &Words::new(&[words])?).await?;
        assert_eq!((found.listings.len(), found.is_cut), expected, "{words}");
    }
    Ok(())
}

#[simulated_test]
async fn a_mirror_without_the_key_puts_back_what_the_ring_lost() -> Result<()> {
    let mut ring = ring(7).await?;
    let (bytes, mut options) = (ring.random_bytes(3 << 20), PublishOptions::default());
    options.pack.secret = Some(Secret::of(&author(1)));
    let root = ring.files().publish(Source::Bytes(bytes.clone()), options).await?.root;
    let peers = ring.cluster.shuffled_peers();
    let mirror = &ring.servers[&peers[0]];
    let pins = mirror.pins().await?;
    Files::new(mirror.client().clone())
        .mirror(Root::plain(root.id), &pins, Lease::YEAR, &Progress::default())
        .await?;
    pins.finish().await?;
    mirror.collect_garbage().await?;
    peers[1..].iter().for_each(|peer| ring.lose_disk(*peer));
    for peer in &peers[1..] {
        ring.restart(*peer).await?;
    }
    sleep(Duration::from_secs(180)).await;
    ring.crash(peers[0]);
    assert!(fetch(&ring.files(), root).await? == bytes);
    Ok(())
}
