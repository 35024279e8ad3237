//! Reads values as they are written on the command line.

use std::net::SocketAddr;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::text::parse_size;

const SIZE_ADVICE: &str =
    "write a number of bytes, or a size in kB, MB, GB or TB, such as \"50GB\"";

/// A number of bytes, or a text such as `"50GB"`.
pub fn size<'de, D: Deserializer<'de>, T: TryFrom<u64>>(input: D) -> Result<T, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Written {
        Whole(u64),
        Float(f64),
        Text(String),
    }
    let bytes = match Written::deserialize(input) {
        Ok(Written::Whole(bytes)) => Some(bytes),
        // `50.000` may have been meant as fifty thousand, so only the likes of `5e10` pass.
        Ok(Written::Float(bytes)) if bytes >= 1000.0 && bytes.fract() == 0.0 => {
            parse_size(&bytes.to_string())
        }
        Ok(Written::Text(text)) => parse_size(&text),
        _ => None,
    };
    bytes.and_then(|bytes| bytes.try_into().ok()).ok_or_else(|| Error::custom(SIZE_ADVICE))
}

/// `IP:PORT` or `localhost:PORT`, with or without CometBFT's `tcp://`.
pub fn listener<'de, D: Deserializer<'de>>(input: D) -> Result<SocketAddr, D::Error> {
    let text = String::deserialize(input)?.trim().to_ascii_lowercase();
    let text = text.strip_prefix("tcp://").unwrap_or(&text);
    let local = text.strip_prefix("localhost:").map(|port| format!("127.0.0.1:{port}"));
    local.as_deref().unwrap_or(text).parse().map_err(|_| {
        Error::custom(
            "write IP:PORT or localhost:PORT; to listen on every interface, write 0.0.0.0:PORT",
        )
    })
}

/// Puts quotes around a size such as `retain_bytes = 50GB`, which TOML would refuse.
pub fn quote_size(line: &str) -> Option<String> {
    let (key, value) = line.split('#').next()?.split_once('=')?;
    let has_unit = value.trim_end().ends_with(['b', 'B']);
    (key.contains("_bytes") && has_unit && parse_size(value).is_some())
        .then(|| format!("{key}= \"{}\"", value.trim()))
}
