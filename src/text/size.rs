//! Sizes with a unit, on the command line and in files.

/// A size such as `1000`, `250kB` or `1.5GB`. The units are powers of ten.
pub fn parse_size(text: &str) -> Option<u64> {
    let text = text.trim();
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = match text[number.len()..].to_ascii_lowercase().as_str() {
        "" | "b" => 1.0,
        "kb" => 1e3,
        "mb" => 1e6,
        "gb" => 1e9,
        "tb" => 1e12,
        _ => return None,
    };
    let bytes = number.trim().parse::<f64>().ok()? * unit;
    // To a setting, zero may mean no bound, so a fraction must not be rounded to it.
    (bytes == 0.0 || (0.5..1e18).contains(&bytes)).then_some(bytes.round() as u64)
}
