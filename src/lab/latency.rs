//! Latency histograms that can be stored and merged, since percentiles cannot be averaged.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hdrhistogram::Histogram;
use hdrhistogram::serialization::{self, Serializer as _, V2DeflateSerializer};
use serde::de::Error as _;
use serde::ser::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

const DAY_US: u64 = 86_400_000_000;

/// Microseconds, to three digits. In JSON: HdrHistogram's compressed V2 encoding, in base64.
#[derive(Clone, Debug, PartialEq)]
pub struct Latencies(Histogram<u64>);

/// In milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Percentiles {
    pub mean: f64,
    pub p50: f64,
    pub p95: f64,
    pub p99: f64,
}

impl Default for Latencies {
    fn default() -> Self {
        Self(Histogram::new_with_max(DAY_US, 3).expect("the bounds are valid"))
    }
}

impl Latencies {
    /// Records `count` samples of the same latency.
    pub fn record_us(&mut self, latency_us: u64, count: u64) {
        if count > 0 {
            self.0.saturating_record_n(latency_us, count);
        }
    }

    pub fn merge(&mut self, other: &Self) {
        for step in other.0.iter_recorded() {
            self.record_us(step.value_iterated_to(), step.count_at_value());
        }
    }

    /// `None` without samples.
    pub fn percentiles(&self) -> Option<Percentiles> {
        let at = |quantile| self.0.value_at_quantile(quantile) as f64 / 1e3;
        (!self.0.is_empty()).then(|| Percentiles {
            mean: self.0.mean().round() / 1e3,
            p50: at(0.5),
            p95: at(0.95),
            p99: at(0.99),
        })
    }
}

impl fmt::Display for Percentiles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { mean, p50, p95, p99 } = self;
        write!(f, "mean {mean:.0} ms, p50 {p50:.0}, p95 {p95:.0}, p99 {p99:.0}")
    }
}

impl Serialize for Latencies {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut bytes = Vec::new();
        V2DeflateSerializer::new().serialize(&self.0, &mut bytes).map_err(S::Error::custom)?;
        serializer.serialize_str(&STANDARD.encode(bytes))
    }
}

impl<'de> Deserialize<'de> for Latencies {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes =
            STANDARD.decode(String::deserialize(deserializer)?).map_err(D::Error::custom)?;
        let read = serialization::Deserializer::new().deserialize(&mut bytes.as_slice());
        let mut latencies = Self::default();
        latencies.merge(&Self(read.map_err(D::Error::custom)?));
        Ok(latencies)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stored_histograms_merge_by_samples_and_not_by_averages() {
        let (mut fast, mut slow) = (Latencies::default(), Latencies::default());
        fast.record_us(1000, 98);
        slow.record_us(2000, 2);
        fast.merge(&serde_json::from_str(&serde_json::to_string(&slow).unwrap()).unwrap());
        let expected = Percentiles { mean: 1.02, p50: 1.0, p95: 1.0, p99: 2.0 };
        assert_eq!(fast.percentiles(), Some(expected));
    }
}
