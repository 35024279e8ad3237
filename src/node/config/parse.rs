//! Reads a config strictly, and names the line of a mistake.

use anyhow::anyhow;

use super::Config;

impl Config {
    pub fn parse(text: &str) -> anyhow::Result<Self> {
        let config: Self = toml::from_str(text).map_err(|error| {
            // The library quotes the whole line, however long it is.
            let start = error.span().map_or(0, |span| span.start);
            let number = text.bytes().take(start).filter(|byte| *byte == b'\n').count();
            let line = text.lines().nth(number).unwrap_or_default().trim();
            anyhow!("line {} ({line:.80}): {:.300}", number + 1, error.message())
        })?;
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
    fn a_mistake_is_named_with_its_line() {
        let unknown = complaint("[rpc]\n\nlissen = 1");
        assert!(unknown.starts_with("line 3 (lissen = 1): unknown field `lissen`"), "{unknown}");
        assert!(complaint("[p2p]\npeers = [\"host:1\"]").contains("ID@HOST:PORT"));
        assert!(complaint("[mempool]\nmax_bytes = 0").starts_with("mempool.max_bytes is 0"));
        assert!(complaint("version = 2").contains("upgrade"));
    }
}
