//! Parsers for the values that several commands take.

use std::time::Duration;

/// Far above any run, and far below what overflows a clock.
const MAX_DURATION: Duration = Duration::from_secs(366 * 24 * 3600);

/// A positive duration with its unit, such as `20s` or `500ms`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text) {
        Ok(duration) if !duration.is_zero() && duration <= MAX_DURATION => Ok(duration),
        Ok(_) => Err("the duration must be above zero and at most a year".into()),
        Err(_) => Err("write a number and its unit, such as 500ms, 20s or 15m".into()),
    }
}

/// A size such as `1000`, `250kB` or `1.5GB`. The units are powers of ten.
pub fn parse_bytes(text: &str) -> Result<u64, String> {
    let bytes = crate::text::parse_size(text).filter(|bytes| *bytes > 0);
    bytes.ok_or_else(|| "write a size above zero, such as 1000, 250kB, 10MB or 1.5GB".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_needs_a_unit_and_a_sane_size() {
        assert_eq!(parse_duration("1m 500ms"), Ok(Duration::from_millis(60_500)));
        for text in ["20", "0s", "-1s", "", "9999999years"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_are_in_powers_of_ten() {
        assert_eq!(parse_bytes("1.5GB"), Ok(1_500_000_000));
        assert_eq!(parse_bytes("250 kb"), Ok(250_000));
        for text in ["0", "1MiB", "MB", "-3", "inf", "1e30"] {
            assert!(parse_bytes(text).is_err(), "{text}");
        }
    }
}
