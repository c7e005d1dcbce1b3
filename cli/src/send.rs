//! Giving files to one friend straight from where they lie, with no ring behind them.

use std::{sync::Arc, time::Duration};

use chordfs_blockstore::{BlockHash, Ending, Sender};
use chordfs_chord::{
    Addr, Charter, Config, Host, Identity, Membership, Memory, RingNode, RingTag, Transport,
    p2p::Endpoint,
};
use chordfs_fs_layer::{InPlace, Input, Link, Name, PackOptions, Pointer, Progress, Totals};
use tokio::time::timeout;

use crate::{
    Client,
    client::check_is_no_secret,
    error::{Error, Result},
    home::{Home, Pass, Settings},
    node::{PortMapper, every_interface},
    session::options_of,
    text::invalid,
};

/// How long the relays of the home's ring have to answer.
const RELAY_TIMEOUT: Duration = Duration::from_secs(3);
/// The most direct addresses in a link.
const ADDRS_NAMED: usize = 4;
/// What the folder of several paths is called. It is the same every time, so that a download can resume from
/// an earlier offer.
const SEVERAL_PATHS: &str = "files";

/// How to send.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SendOptions {
    /// What to leave out. Its progress counts the bytes as the files are first read.
    pub pack: PackOptions,
    /// The settings `listen`, `announce`, `port-map` and `limit-up`. The home's saved settings are those
    /// of its node, so they do not apply. By default a sender listens on a free port.
    pub settings: Settings,
}

/// Files that are on offer until this is dropped.
#[derive(Debug)]
pub struct Offer {
    /// The link for the friend. Whoever has it can fetch the files.
    pub link: Link,
    /// How much is on offer.
    pub totals: Totals,
    /// Counts the bytes that have been sent.
    pub progress: Progress,
    /// Why the router does not forward the port, if it was asked to.
    pub port_map_error: Option<String>,
    content: Arc<InPlace>,
    sender: Sender,
    network: Network,
    _ring_of_one: RingNode,
}

#[derive(Debug)]
struct Network {
    identity: Identity,
    endpoint: Arc<Endpoint>,
    port_mapper: Option<PortMapper>,
}

impl Client {
    /// Reads `input` once, and offers it to whoever has the link. Nothing is copied or stored. If the home
    /// is in a public ring, that ring's relays pass a friend on when this machine is behind NAT.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] for a stream, which cannot be read a second time.
    pub async fn send(&self, input: impl Into<Input>, options: SendOptions) -> Result<Offer> {
        let (input, SendOptions { mut pack, settings }) = (input.into(), options);
        let read = move |home: &Home| {
            let paths = input.paths();
            if paths.is_empty()
                || paths.iter().any(|path| path.exists() && !path.is_file() && !path.is_dir())
            {
                return Err(invalid(
                    "only files and folders can be sent, because they are read twice",
                ));
            }
            paths.into_iter().try_for_each(|path| check_is_no_secret(home, path))?;
            home.hide_from(&mut pack);
            Ok((
                input.file_name().unwrap_or_else(|| SEVERAL_PATHS.into()),
                InPlace::of(input, pack)?,
            ))
        };
        let (read, network) =
            tokio::join!(self.home().run(read), Network::open(self.home(), &settings));
        let network = network?;
        let (file_name, (content, packed)) = match read {
            Ok(read) => read,
            Err(error) => {
                network.close().await;
                return Err(error);
            }
        };
        // Nobody else can work the label out, and it is what shows that a reader has the link.
        let label = format!("send-{:.32}", BlockHash::of(&network.identity.secret())).parse()?;
        let name = Name { publisher: network.identity.peer_id(), label };
        let (content, endpoint) = (Arc::new(content), &network.endpoint);
        let records = name.first_version(&network.identity, packed.root);
        let mut config = Config::default();
        (config.positions, config.choices) = (1, 1);
        Ok(Offer {
            link: Link {
                pointer: Pointer::Name(name),
                key: None,
                file_name,
                is_executable: packed.is_executable,
                ring: RingTag::SENDER,
                addrs: addrs_to_name(&endpoint.local()),
            },
            totals: packed.totals,
            progress: content.sent.clone(),
            port_map_error: network.port_mapper.as_ref().and_then(PortMapper::error),
            sender: Sender::start(&**endpoint, content.clone(), records),
            _ring_of_one: RingNode::found(endpoint.clone(), config, Memory::default()),
            content,
            network,
        })
    }
}

impl Offer {
    /// Serves until a reader has confirmed that it has everything, or until `stop` returns.
    ///
    /// # Errors
    /// [`Error::ChangedWhileSent`], and [`Error::SendingStopped`] after `stop`.
    pub async fn deliver(self, stop: impl Future<Output = ()>) -> Result<()> {
        let Network { endpoint, port_mapper, .. } = &self.network;
        let serve = async {
            tokio::select! {
                () = stop => self.sender.stop(),
                Some(never) = async { Some(port_mapper.as_ref()?.run_while(endpoint, || true).await) } => match never {},
            }
            std::future::pending().await
        };
        let ending = tokio::select! {
            ending = self.sender.ending() => ending,
            ending = serve => ending,
        };
        self.network.close().await;
        match ending {
            Ending::Received => Ok(()),
            Ending::Changed => Err(Error::ChangedWhileSent(self.content.changed().map(Into::into))),
            Ending::Stopped => Err(Error::SendingStopped),
        }
    }
}

impl Network {
    async fn open(home: &Home, settings: &Settings) -> Result<Self> {
        let identity = Identity::generate().map_err(Error::Randomness)?;
        let (pass, hosts) = home.run(relays_of).await?.unzip();
        let mut options = options_of(identity.clone(), pass);
        if options.membership.is_none() {
            options.membership =
                Some(Membership::generate(Charter::default()).map_err(Error::Randomness)?);
        }
        options.listen =
            if settings.listen.is_empty() { every_interface(0) } else { settings.listen.clone() };
        (options.announce, options.limit_up) = (settings.announce(), settings.limit_up());
        let endpoint = Endpoint::start(options).await?;
        let port_mapper = settings.maps_port().then(|| PortMapper::new(identity.clone()).silent());
        if let Some(port_mapper) = &port_mapper {
            port_mapper.update(&endpoint).await;
        }
        let _is_late =
            timeout(RELAY_TIMEOUT, endpoint.choose_relays(&hosts.unwrap_or_default())).await;
        endpoint.refresh_addrs();
        Ok(Self { identity, endpoint, port_mapper })
    }

    async fn close(&self) {
        if let Some(port_mapper) = &self.port_mapper {
            port_mapper.remove().await;
        }
    }
}

/// The home's pass and the hosts of its ring. The relays of a private ring would not let the friend in.
fn relays_of(home: &Home) -> Result<Option<(Pass, Vec<Host>)>> {
    let Some(ring) = home.membership()?.filter(|ring| !ring.charter().private) else {
        return Ok(None);
    };
    let known = home.peers()?;
    let own = home.node_id()?.map(|node| Host::new(node, known.addrs.clone()));
    Ok(Some((home.pass_to_read(ring)?, known.hosts().into_iter().chain(own).collect())))
}

/// The direct addresses come first, because a reader of an old release takes a relay for the sender.
fn addrs_to_name(own: &Host) -> Vec<Addr> {
    let mut addrs: Vec<_> = own.direct_addrs().map(|addr| addr.of_peer(own.id())).collect();
    addrs.sort_by_key(Addr::is_private);
    addrs.truncate(ADDRS_NAMED);
    addrs.extend(own.addrs().iter().filter(|addr| addr.relay().is_some()).cloned());
    addrs
}
