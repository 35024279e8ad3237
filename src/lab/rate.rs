//! How much load to offer.

use std::fmt;
use std::str::FromStr;

use serde::{Serialize, Serializer};

const MAX_PER_SECOND: u64 = 100_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rate {
    /// This many transactions a second, whatever the network does. Never zero.
    PerSecond(u64),
    /// As many as the network accepts.
    Max,
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse() {
            Ok(rate @ 1..=MAX_PER_SECOND) => Ok(Self::PerSecond(rate)),
            _ if text.eq_ignore_ascii_case("max") => Ok(Self::Max),
            _ => Err(format!("write `max`, or transactions a second from 1 to {MAX_PER_SECOND}")),
        }
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::PerSecond(rate) => rate.fmt(f),
            Self::Max => f.pad("max"),
        }
    }
}

impl Serialize for Rate {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::PerSecond(rate) => serializer.serialize_u64(*rate),
            Self::Max => serializer.serialize_str("max"),
        }
    }
}
