//! A call's parameters. CometBFT spells the same value differently in JSON and in a URI.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Map, Value};

use super::Error;
use crate::chain::Height;

const MAX_FORM_FIELDS: usize = 64;

pub enum Params {
    Named(Map<String, Value>),
    /// Taken in the order in which the call asks for them.
    Listed(std::vec::IntoIter<Value>),
    /// From a URI or a form. Every value is a string.
    Form(Map<String, Value>),
}

/// How a method spells bytes in JSON.
#[derive(Clone, Copy)]
pub enum Encoding {
    Base64,
    Hex,
}

fn wrong(name: &str, expected: &str) -> Error {
    Error::invalid_params(format!("{name} must be {expected}"))
}

fn hex_digits(text: &str) -> Option<&str> {
    text.strip_prefix("0x").or_else(|| text.strip_prefix("0X"))
}

/// The text between double quotes, with JSON's escapes if they are valid.
fn unquoted(text: &str) -> Option<String> {
    let inner = text.strip_prefix('"')?.strip_suffix('"')?;
    Some(serde_json::from_str(text).unwrap_or_else(|_| inner.to_owned()))
}

impl Params {
    pub fn from_json(params: Option<Value>) -> Result<Self, Error> {
        match params {
            None | Some(Value::Null) => Ok(Self::Named(Map::new())),
            Some(Value::Object(named)) => Ok(Self::Named(named)),
            Some(Value::Array(listed)) => Ok(Self::Listed(listed.into_iter())),
            Some(_) => Err(wrong("params", "an object or an array")),
        }
    }

    pub fn from_form(form: &[u8]) -> Result<Self, Error> {
        let mut fields = Map::new();
        for (count, (name, value)) in form_urlencoded::parse(form).enumerate() {
            if count == MAX_FORM_FIELDS {
                return Err(wrong(
                    "the number of parameters",
                    &format!("at most {MAX_FORM_FIELDS}"),
                ));
            }
            // The decoder replaces bytes that are not UTF-8, which would alter a transaction.
            if value.contains(char::REPLACEMENT_CHARACTER) {
                return Err(wrong(
                    &format!("{name:.40}"),
                    "UTF-8; write other bytes as 0x and hexadecimal",
                ));
            }
            if !value.is_empty() {
                fields.entry(name).or_insert(value.into());
            }
        }
        Ok(Self::Form(fields))
    }

    fn take(&mut self, name: &str) -> Option<Value> {
        let value = match self {
            Self::Named(fields) | Self::Form(fields) => fields.remove(name),
            Self::Listed(values) => values.next(),
        };
        value.filter(|value| !value.is_null())
    }

    fn raw_string(&mut self, name: &str) -> Result<Option<String>, Error> {
        match self.take(name) {
            None => Ok(None),
            Some(Value::String(text)) => Ok(Some(text)),
            Some(_) => Err(wrong(name, "a string")),
        }
    }

    pub fn string(&mut self, name: &str) -> Result<Option<String>, Error> {
        let is_form = matches!(self, Self::Form(_));
        Ok(self
            .raw_string(name)?
            .map(|text| is_form.then(|| unquoted(&text)).flatten().unwrap_or(text)))
    }

    pub fn number(&mut self, name: &str) -> Result<Option<u64>, Error> {
        let Some(value) = self.take(name) else { return Ok(None) };
        let number = value.as_u64().or_else(|| value.as_str()?.trim_matches('"').parse().ok());
        number.map(Some).ok_or_else(|| wrong(name, "a whole number that is not negative"))
    }

    pub fn height(&mut self) -> Result<Option<Height>, Error> {
        match self.number("height")? {
            Some(0) => Err(Error::failed("height must be greater than 0, but got 0")),
            height => Ok(height.map(Height)),
        }
    }

    pub fn flag(&mut self, name: &str) -> Result<bool, Error> {
        let Some(value) = self.take(name) else { return Ok(false) };
        let flag = value.as_bool().or_else(|| value.as_str()?.trim_matches('"').parse().ok());
        flag.ok_or_else(|| wrong(name, "true or false"))
    }

    pub fn bytes(&mut self, name: &str, in_json: Encoding) -> Result<Vec<u8>, Error> {
        let Some(text) = self.raw_string(name)? else { return Ok(Vec::new()) };
        let (bytes, expected) = match (&self, in_json) {
            (Self::Form(_), _) => (
                unquoted(&text)
                    .map(String::into_bytes)
                    .or_else(|| hex::decode(hex_digits(&text)?).ok()),
                "text in double quotes (keep them from the shell), or 0x and hexadecimal",
            ),
            (_, Encoding::Base64) => (BASE64_STANDARD.decode(text).ok(), "base64"),
            (_, Encoding::Hex) => {
                (hex::decode(hex_digits(&text).unwrap_or(&text)).ok(), "hexadecimal")
            }
        };
        bytes.ok_or_else(|| wrong(name, expected))
    }

    /// A SHA-256 digest. Its length tells the two encodings apart, so either will do anywhere.
    pub fn digest(&mut self, name: &str) -> Result<[u8; 32], Error> {
        let text = self.string(name)?.unwrap_or_default();
        let bytes = hex::decode(hex_digits(&text).unwrap_or(&text)).ok();
        let digest = bytes
            .or_else(|| BASE64_STANDARD.decode(&text).ok())
            .and_then(|bytes| bytes.try_into().ok());
        digest.ok_or_else(|| wrong(name, "32 bytes, in hexadecimal or base64"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tx(form: &str) -> Result<Vec<u8>, Error> {
        Params::from_form(form.as_bytes())?.bytes("tx", Encoding::Base64)
    }

    #[test]
    fn bytes_in_a_uri_are_quoted_text_or_hexadecimal() {
        assert_eq!(tx(r#"tx="a=b c""#).unwrap(), b"a=b c");
        assert_eq!(tx(r#"tx=%22a=\"%C3%A9\"%22"#).unwrap(), "a=\"é\"".as_bytes());
        assert_eq!(tx("tx=0x00fF").unwrap(), [0, 255]);
        assert!(tx("tx=a=b").unwrap_err().to_string().contains("double quotes"));
    }

    #[test]
    fn bytes_that_are_not_text_are_refused_rather_than_altered() {
        assert!(tx(r#"tx="a=%FF""#).unwrap_err().to_string().contains("hexadecimal"));
    }
}
