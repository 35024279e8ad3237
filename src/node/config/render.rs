//! Writes a config, with a comment on each key.

use std::fmt::Write;

use toml::{Table, Value};

use super::Config;

const TEMPLATE: &str = include_str!("default.toml");

/// The tables that a file holds only when they are set, with their comments.
const OPTIONAL_TABLES: [(&str, &str); 2] = [
    ("wan", "Emulates a wide-area network by slowing this node's links."),
    (
        "experiment",
        "Skips these validators' turns to propose. Only nodes that list the same ones link.",
    ),
];

impl Config {
    /// The commented default file, with this config's values in it.
    pub fn render(&self) -> anyhow::Result<String> {
        let root = Table::try_from(self)?;
        let (mut text, mut table) = (String::new(), Some(&root));
        for line in TEMPLATE.lines() {
            if let Some(name) = line.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
                table = root.get(name).and_then(Value::as_table);
            }
            let key = line.trim_start_matches("# ").split_once(" = ").map(|(key, _)| key);
            match key.and_then(|key| table?.get_key_value(key)) {
                Some((key, value)) => writeln!(text, "{key} = {value}")?,
                None => writeln!(text, "{line}")?,
            }
        }
        for (name, comment) in OPTIONAL_TABLES {
            if let Some(table) = root.get(name) {
                let table = Table::from_iter([(name.into(), table.clone())]);
                write!(text, "\n# {comment} For experiments only.\n{table}")?;
            }
        }
        Ok(text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chain::NodeId;
    use crate::node::config::{CpuMap, PeerAddress, Wan};

    #[test]
    fn the_commented_file_holds_every_key_at_its_default() {
        assert_eq!(Config::default().render().unwrap(), TEMPLATE);
        assert_eq!(TEMPLATE.parse::<Table>().unwrap(), Table::try_from(Config::default()).unwrap());
        assert_eq!(Config::parse("").unwrap(), Config::default());
    }

    #[test]
    fn a_changed_config_survives_being_written() {
        let (mut config, id) = (Config::default(), NodeId([7; 32]));
        config.p2p.peers = vec![PeerAddress { id, address: "[::1]:9".into() }];
        config.rpc.listen.set_port(1);
        config.shards.cpus = Some(CpuMap { network: vec![0, 1], consensus: 2, verify: 3, rpc: 3 });
        config.wan = Some(Wan::new([(id, 5)].into()));
        assert_eq!(Config::parse(&config.render().unwrap()).unwrap(), config);
    }
}
