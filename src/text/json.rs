//! JSON from outside: screening it before anything is allocated for it, and showing it.

use serde::de::DeserializeOwned;

/// serde_json parses the string under this first key as JSON, with no regard to the depth so far.
/// Enough of those in each other would overflow the stack.
const PRIVATE_KEY_PREFIX: &str = "$serde_json::";

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub max_depth: usize,
    /// A value takes far more memory parsed than as text.
    pub max_values: usize,
}

#[derive(Debug, thiserror::Error)]
pub enum JsonError {
    #[error("JSON may nest {} levels deep and hold {} values", .0.max_depth, .0.max_values)]
    Shape(Shape),
    #[error("an object's first key must not start with {PRIVATE_KEY_PREFIX}")]
    PrivateKey,
    #[error("{0}")]
    Syntax(serde_json::Error),
}

impl Shape {
    pub fn parse<T: DeserializeOwned>(self, json: &[u8]) -> Result<T, JsonError> {
        self.count_values(json)?;
        serde_json::from_slice(json).map_err(JsonError::Syntax)
    }

    /// About how many values `json` holds, if it is within the limits.
    pub fn count_values(self, json: &[u8]) -> Result<usize, JsonError> {
        let (mut depth, mut values, mut in_string) = (0usize, 0, false);
        let mut bytes = json.iter();
        while let Some(byte) = bytes.next() {
            match (byte, in_string) {
                (b'"', _) => in_string = !in_string,
                (b'\\', true) => drop(bytes.next()),
                (b'{', false) if hides_json(bytes.as_slice()) => return Err(JsonError::PrivateKey),
                (b'[' | b'{', false) => (depth, values) = (depth + 1, values + 1),
                (b']' | b'}', false) => depth = depth.saturating_sub(1),
                (b',', false) => values += 1,
                _ => {}
            }
            if depth > self.max_depth || values > self.max_values {
                return Err(JsonError::Shape(self));
            }
        }
        Ok(values)
    }
}

/// The same document, with the characters that a terminal would obey or hide written as escapes.
#[cfg(feature = "cli")]
pub fn visible(json: &str) -> String {
    let mut shown = String::with_capacity(json.len());
    for c in json.chars() {
        // Outside strings, JSON is printable ASCII and line ends.
        if c != '\n' && super::is_hidden(c) {
            shown.extend(c.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")));
        } else {
            shown.push(c);
        }
    }
    shown
}

/// `object` is what follows an opening brace.
fn hides_json(object: &[u8]) -> bool {
    let first_key = || serde_json::Deserializer::from_slice(object).into_iter::<String>().next();
    matches!(object.trim_ascii_start(), [b'"', b'$' | b'\\', ..])
        && first_key().is_some_and(|key| key.is_ok_and(|key| key.starts_with(PRIVATE_KEY_PREFIX)))
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    #[test]
    fn a_document_made_visible_has_the_same_value() {
        let value = Value::from("\u{9b}2J \u{e0041} é\n");
        let shown = visible(&value.to_string());
        assert_eq!(shown, r#""\u009b2J \udb40\udc41 é\n""#);
        assert_eq!(serde_json::from_str::<Value>(&shown).unwrap(), value);
    }

    #[test]
    fn only_the_parsers_own_key_is_refused_however_it_is_spelt() {
        let parse = |key: &str| {
            let json = format!(r#"[{{ "{key}": "1" }}]"#);
            Shape { max_depth: 2, max_values: 9 }.parse::<Value>(json.as_bytes())
        };
        for key in ["$serde_json::private::RawValue", r"\u0024serde\u005fjson::private::RawValue"] {
            assert!(matches!(parse(key), Err(JsonError::PrivateKey)), "{key}");
        }
        assert!(parse("$schema").is_ok() && parse(r"\u6771\u4eac").is_ok());
    }
}
