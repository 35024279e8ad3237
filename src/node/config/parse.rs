//! Reads a config strictly, and names the line of a mistake.

use anyhow::{anyhow, ensure};
use toml::Table;

use super::{Config, values};

impl Config {
    pub fn parse(text: &str) -> anyhow::Result<Self> {
        let quoted =
            text.lines().map(|line| values::quote_size(line).unwrap_or_else(|| line.into()));
        let text = &quoted.collect::<Vec<_>>().join("\n");
        let config: Self = toml::from_str(text).map_err(|error| {
            // The library quotes the whole line, however long it is.
            let start = error.span().map_or(0, |span| span.start);
            let number = text.bytes().take(start).filter(|byte| *byte == b'\n').count();
            let line = text.lines().nth(number).unwrap_or_default().trim();
            anyhow!("line {} ({line:.80}): {:.300}", number + 1, error.message())
        })?;
        let written: Table = text.parse()?;
        let has = |key| written.get("app").is_some_and(|app| app.get(key).is_some());
        ensure!(
            has("kind") || !has("abci"),
            "app.abci is set, but app.kind is not, so the built-in store would run; add \
             kind = \"abci\" under [app]"
        );
        config.check().map_err(anyhow::Error::msg)?;
        Ok(config)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn complaint(text: &str) -> String {
        Config::parse(text).unwrap_err().to_string()
    }

    #[test]
    fn sizes_and_listeners_are_read_as_on_the_command_line() {
        for size in ["\"50GB\"", "'50 gb'", "50GB # most of the disk", "50_000_000_000", "5e10"] {
            let config = Config::parse(&format!("[storage]\nretain_bytes = {size}")).unwrap();
            assert_eq!(config.storage.retain_bytes, 50_000_000_000, "{size}");
        }
        for size in ["\"50GiB\"", "-1", "0.3", "50.000", "\"0.1\"", "true"] {
            assert!(
                complaint(&format!("storage.retain_bytes = {size}")).contains("such as"),
                "{size}"
            );
        }
        for listen in ["localhost:7", "tcp://127.0.0.1:7", "LocalHost:7"] {
            let config = Config::parse(&format!("rpc.listen = '{listen}'")).unwrap();
            assert_eq!(config.rpc.listen.to_string(), "127.0.0.1:7");
        }
        assert!(complaint("p2p.listen = 'example.org:7'").contains("0.0.0.0:PORT"));
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        let unknown = complaint("[rpc]\n\nlissen = 1");
        assert!(unknown.starts_with("line 3 (lissen = 1): unknown field `lissen`"), "{unknown}");
        assert!(complaint("[p2p]\npeers = [\"host:1\"]").contains("ID@HOST:PORT"));
        assert!(complaint("[mempool]\nmax_bytes = 0").starts_with("mempool.max_bytes is 0"));
        assert!(complaint("version = 2").contains("upgrade"));
    }
}
