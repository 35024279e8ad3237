//! `duet init`.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::path::PathBuf;

use anyhow::{Context, Result};

use super::Usage;
use super::params::Setting;
use crate::chain::{Bls, Entry, Keys, Power};
use crate::lab::entry;
use crate::node::{Config, Home};

/// Make a node's home: its keys, its config, and the public entry for the genesis
///
/// Run again on the same home, it keeps the keys and changes only what the flags name.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  duet init --home ~/.duet --name alice --address alice.example.org:26656
  duet init --home follower --config p2p.listen=127.0.0.1:27656 --config rpc.listen=127.0.0.1:27657")]
pub struct Args {
    /// The directory to make
    #[arg(long, value_name = "DIR")]
    home: PathBuf,
    /// What others see this validator as [default: the directory's name, or for a hidden one the host's]
    #[arg(long)]
    name: Option<String>,
    /// Where other nodes reach it; unless that is loopback, a new config listens on every interface
    /// [default: that of p2p.listen]
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_address)]
    address: Option<String>,
    /// A label for where it runs, such as eu-west-1
    #[arg(long)]
    region: Option<String>,
    /// The voting power that it asks for [default: 1]
    #[arg(long, value_name = "N")]
    power: Option<u64>,
    /// Set a key of config.toml, as in storage.retain_bytes=50GB; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    config: Vec<Setting>,
}

pub fn parse_address(text: &str) -> Result<String, &'static str> {
    if text.parse::<SocketAddr>().is_ok_and(|address| address.ip().is_unspecified()) {
        return Err("give the address that other nodes dial, not the one to listen on");
    }
    Entry::is_address(text).then(|| text.into()).ok_or("write HOST:PORT, such as 192.0.2.7:26656")
}

/// Where a node must listen to be reached at `address`.
pub fn listener_for(address: &str) -> Option<SocketAddr> {
    let (host, port) = address.rsplit_once(':')?;
    let ip: IpAddr = match host.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(ip) if ip.is_loopback() => ip,
        Ok(IpAddr::V6(_)) => Ipv6Addr::UNSPECIFIED.into(),
        _ if host == "localhost" => Ipv4Addr::LOCALHOST.into(),
        _ => Ipv4Addr::UNSPECIFIED.into(),
    };
    Some((ip, port.parse().ok()?).into())
}

/// Where this host reaches a node that listens on `listen`.
pub fn own_address(listen: SocketAddr) -> String {
    let ip = if listen.ip().is_unspecified() { Ipv4Addr::LOCALHOST.into() } else { listen.ip() };
    SocketAddr::new(ip, listen.port()).to_string()
}

/// The first port that is free, and not the node's `other`, in steps of ten as in a testnet.
fn free_from(address: SocketAddr, other: u16) -> Option<SocketAddr> {
    let mut tries =
        (address.port()..).step_by(10).take(100).map(|port| SocketAddr::new(address.ip(), port));
    tries.find(|address| address.port() != other && TcpListener::bind(address).is_ok())
}

impl Args {
    /// Moves the listeners that were not chosen, if another program has their ports.
    fn avoid_taken_ports(&self, config: &mut Config) {
        let (p2p_port, rpc_port) = (config.p2p.listen.port(), config.rpc.listen.port());
        let listeners = [
            ("p2p.listen", &mut config.p2p.listen, self.address.is_some(), rpc_port),
            ("rpc.listen", &mut config.rpc.listen, false, p2p_port),
        ];
        let defaults = [Config::default().p2p.listen, Config::default().rpc.listen];
        for ((key, listen, is_given, other), default) in listeners.into_iter().zip(defaults) {
            let is_chosen =
                is_given || *listen != default || self.config.iter().any(|it| it.sets(key));
            if !is_chosen
                && let Some(free) = free_from(default, other).filter(|free| *free != default)
            {
                super::warn(format_args!("{default} is taken on this host, so {key} is {free}"));
                *listen = free;
            }
        }
    }

    /// Every operator's home may be `.duet`, and a genesis refuses a name twice.
    fn default_name(&self) -> String {
        let dir = self.home.file_name().map(|name| name.to_string_lossy().into_owned());
        let host =
            || fs::read_to_string("/proc/sys/kernel/hostname").ok().map(|it| it.trim().into());
        dir.filter(|name| !name.starts_with('.')).or_else(host).unwrap_or_else(|| "node".into())
    }

    fn entry(&self, keys: &Keys, old: Option<&Entry>, listen: SocketAddr) -> Entry {
        let text = |flag: &Option<String>, field: fn(&Entry) -> &String| {
            flag.as_ref().or(old.map(field)).cloned()
        };
        Entry::new(
            keys,
            text(&self.name, |old| &old.name).unwrap_or_else(|| self.default_name()),
            text(&self.region, |old| &old.region).unwrap_or_default(),
            text(&self.address, |old| &old.address).unwrap_or_else(|| own_address(listen)),
            self.power.map(Power).or(old.map(|old| old.power)).unwrap_or(Power(1)),
        )
    }
}

pub fn run(args: Args) -> Result<()> {
    let home = Home::new(&args.home);
    let (had_keys, had_config) = (home.key_path().exists(), home.config_path().exists());
    let mut config = if had_config { home.read_config()? } else { Config::default() };
    if let Some(listen) = args.address.as_deref().and_then(listener_for).filter(|_| !had_config) {
        config.p2p.listen = listen;
    }
    Setting::configure(&args.config, &mut config)?;
    if !had_config {
        args.avoid_taken_ports(&mut config);
    }
    let keys = if had_keys { home.read_keys()? } else { home.create_keys()? };
    let old = entry::path(&home).exists().then(|| entry::read(home.dir())).transpose();
    let old = old.context("mend the old entry, or remove it")?;
    let entry = args.entry(&keys, old.as_ref(), config.p2p.listen);
    entry.check(&Bls::default()).map_err(|why| Usage(why.to_string())).context("bad entry")?;
    if !had_config || !args.config.is_empty() {
        home.write_config(&config)?;
    }
    entry::write(&home, &entry)?;
    super::warn_of_oddities(&entry::path(&home), &entry);
    if let Some(needed) = listener_for(&entry.address).filter(|it| !it.ip().is_loopback())
        && config.p2p.listen.ip().is_loopback()
    {
        super::warn(format_args!(
            "only this host can reach {}; for peers to reach {}, add --config p2p.listen={needed}",
            config.p2p.listen, entry.address
        ));
    }
    super::print(format_args!(
        "{} is {}@{}\n\
         keys    {} ({}; secret, back them up)\n\
         config  {} (listens for peers on {})\n\
         entry   {} (public)\n\
         Next, send the entry to whoever runs `duet genesis`, and save the result as {}.",
        entry.name,
        entry.id,
        entry.address,
        home.key_path().display(),
        if had_keys { "kept" } else { "new" },
        home.config_path().display(),
        config.p2p.listen,
        entry::path(&home).display(),
        home.genesis_path().display(),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_outside_address_opens_the_listener_to_other_hosts() {
        let listener = |address| listener_for(address).unwrap().to_string();
        assert_eq!(listener("localhost:5"), "127.0.0.1:5");
        assert_eq!(listener("[::1]:5"), "[::1]:5");
        assert_eq!(listener("node.example.org:5"), "0.0.0.0:5");
        assert_eq!(listener("[2001:db8::1]:5"), "[::]:5");
    }
}
