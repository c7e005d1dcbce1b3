//! The flags of `chordfs node` that `config.toml` remembers. The library parses their values.

use chordfs::{Result, Settings};
use clap::{Args, ValueEnum};

#[derive(Args)]
#[command(next_help_heading = "Settings")]
pub struct SettingFlags {
    /// The name that other members see, or `off`
    #[arg(long, value_name = "TEXT", value_parser = value_of("label"))]
    label: Option<String>,
    /// Listen for peers here, on TCP and QUIC (repeatable) [default: port 7440 or a profile's own, every interface]
    #[arg(long, value_name = "ADDR", value_parser = value_of("listen"))]
    listen: Vec<String>,
    /// Tell peers to dial this address, as behind port forwarding; or `off` (repeatable)
    #[arg(long, value_name = "ADDR", value_parser = value_of("announce"))]
    announce: Vec<String>,
    /// The most disk that the store takes [default: 20 GiB]
    #[arg(long, value_name = "SIZE", value_parser = value_of("quota"))]
    quota: Option<String>,
    /// Take this many times the usual share of the ring, up to 16 [default: 1]
    #[arg(long, value_name = "N", value_parser = value_of("weight"))]
    weight: Option<String>,
    /// How long an absent host is waited for before its copies are made again [default: 10m]
    #[arg(long, value_name = "TIME", value_parser = value_of("repair-after"))]
    repair_after: Option<String>,
    /// The most to send to peers in a second, such as 2MB or 16Mbit, or `off`
    #[arg(long, value_name = "RATE", value_parser = value_of("limit-up"))]
    limit_up: Option<String>,
    /// The most to receive from peers in a second, or `off`
    #[arg(long, value_name = "RATE", value_parser = value_of("limit-down"))]
    limit_down: Option<String>,
    /// Apply those two limits only at these local times, such as 08:00-23:00; or `off` for always
    #[arg(long, value_name = "FROM-TO,…", value_parser = value_of("limit-hours"))]
    limit_hours: Option<String>,
    /// Relay for members behind NAT, within the limits above [default: on]
    #[arg(long, value_name = "on|off", value_parser = value_of("relay"))]
    relay: Option<String>,
    /// Have this home's publishes keep modification times and modes, as with `publish --times` [default: off]
    #[arg(long, value_name = "on|off", value_parser = value_of("times"))]
    times: Option<String>,
    /// Let this home's downloads and mirrors exchange blocks with others who fetch the same [default: on]
    #[arg(long, value_name = "on|off", value_parser = value_of("share"))]
    share: Option<String>,
    /// Ask the router to forward the port, which opens this node to the internet [default: off]
    #[arg(long, value_name = "on|off", num_args = 0..=1, default_missing_value = "on", value_parser = value_of("port-map"))]
    port_map: Option<String>,
    /// Find the ring on the local network by mDNS when its addresses have changed [default: on]
    #[arg(long, value_name = "on|off", value_parser = value_of("lan"))]
    lan: Option<String>,
    /// Keep this node's public address in BitTorrent's DHT, so that members and links find it after a change
    #[arg(long, value_name = "on|off", num_args = 0..=1, default_missing_value = "on", value_parser = value_of("rendezvous"))]
    rendezvous: Option<String>,
    /// Run this in a shell when the verdict on health changes, with CHORDFS_HEALTH set; or `off`
    #[arg(long, value_name = "CMD", value_parser = value_of("on-health"))]
    on_health: Option<String>,
    /// Serve the gateway, the dashboard and metrics here, or `off`
    #[arg(long, value_name = "HOST:PORT", value_parser = value_of("http"))]
    http: Option<String>,
    /// Let other machines see these too
    #[arg(long, value_name = "AREA,…", value_delimiter = ',')]
    http_open: Vec<Area>,
    /// How visitors reach the gateway, for `chordfs url`, such as https://files.example.org; or `off`
    #[arg(long, value_name = "URL", value_parser = value_of("web-address"))]
    web_address: Option<String>,
    /// A domain whose subdomains all lead to the gateway, so that each site gets one; or `off`
    #[arg(long, value_name = "DOMAIN", value_parser = value_of("site-domain"))]
    site_domain: Option<String>,
}

/// [`chordfs::Area`], with the words for `--help`.
#[derive(Clone, Copy, ValueEnum)]
enum Area {
    /// The dashboard and its data
    Dashboard,
    /// /metrics
    Metrics,
    /// The content of a private ring
    Content,
    /// None of them
    Off,
}

impl SettingFlags {
    pub fn to_settings(&self) -> Result<Settings> {
        let areas = self.http_open.iter().filter_map(Area::to_possible_value);
        let areas: Vec<String> = areas.map(|area| area.get_name().into()).collect();
        let given = [
            ("label", self.label.as_slice()),
            ("listen", &self.listen),
            ("announce", &self.announce),
            ("quota", self.quota.as_slice()),
            ("weight", self.weight.as_slice()),
            ("repair-after", self.repair_after.as_slice()),
            ("limit-up", self.limit_up.as_slice()),
            ("limit-down", self.limit_down.as_slice()),
            ("limit-hours", self.limit_hours.as_slice()),
            ("relay", self.relay.as_slice()),
            ("times", self.times.as_slice()),
            ("share", self.share.as_slice()),
            ("port-map", self.port_map.as_slice()),
            ("lan", self.lan.as_slice()),
            ("rendezvous", self.rendezvous.as_slice()),
            ("on-health", self.on_health.as_slice()),
            ("http", self.http.as_slice()),
            ("http-open", &areas),
            ("web-address", self.web_address.as_slice()),
            ("site-domain", self.site_domain.as_slice()),
        ];
        let mut settings = Settings::default();
        for (name, values) in given {
            for value in values {
                settings.set(name, value)?;
            }
        }
        Ok(settings)
    }
}

/// Validates a setting's value while clap is parsing, so that the error names the flag.
pub fn value_of(name: &'static str) -> impl Fn(&str) -> Result<String> + Clone + Send + Sync {
    move |value| Settings::default().set(name, value).map(|_| value.into())
}
