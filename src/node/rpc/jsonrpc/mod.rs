//! JSON-RPC requests, from their bytes to typed calls. Nothing here touches the node.

mod call;
mod error;
mod params;
pub mod query;

use bytes::Bytes;
use serde_json::{Map, Value};

pub use self::call::{Broadcast, Call, Page, Read, Search, Tx, USAGE};
pub use self::error::Error;
pub use self::params::Params;
use super::pieces::Pieces;
use crate::text::json::{JsonError, Shape};

const MAX_VALUES: usize = 20_000;
const REQUEST: Shape = Shape { max_depth: 16, max_values: MAX_VALUES };

const MAX_BATCH_CALLS: usize = 1000;
const MAX_ID_BYTES: usize = 256;

/// A request's id, as JSON.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Id(String);

pub struct Request {
    /// `None` for a notification, which gets no reply.
    pub id: Option<Id>,
    pub call: Result<Call, Error>,
}

pub enum Message {
    Single(Request),
    Batch(Vec<Request>),
}

impl Id {
    pub(super) fn null() -> Self {
        Self("null".into())
    }

    /// What CometBFT answers a request by URI with.
    pub(super) fn of_uri() -> Self {
        Self("-1".into())
    }

    /// `outcome` holds the result as JSON.
    pub(super) fn reply(&self, outcome: Result<Bytes, Error>) -> Pieces {
        let (key, value) = match outcome {
            Ok(result) => ("result", result),
            Err(error) => ("error", error.to_json().into()),
        };
        let mut pieces = Pieces::of(format!(r#"{{"jsonrpc":"2.0","id":{},"{key}":"#, self.0));
        pieces.push(value);
        pieces.push("}\n");
        pieces
    }

    /// An event for the subscription with this id. `fields` are those of the result after `query`.
    pub(super) fn event(&self, query_json: &str, fields: Bytes) -> Pieces {
        let head = format!(r#"{{"jsonrpc":"2.0","id":{},"result":{{"query":{query_json},"#, self.0);
        let mut pieces = Pieces::of(head);
        pieces.push(fields);
        pieces.push("}}\n");
        pieces
    }
}

impl Message {
    pub fn parse(bytes: &[u8]) -> Self {
        Self::try_parse(bytes).unwrap_or_else(Self::refused)
    }

    pub(super) fn refused(error: Error) -> Self {
        Self::Single(Request::refused(error))
    }

    fn try_parse(bytes: &[u8]) -> Result<Self, Error> {
        let text = crate::text::decode(bytes).map_err(Error::parse)?;
        let parsed = REQUEST.parse(text.as_bytes()).map_err(|error| match error {
            JsonError::Syntax(_) => Error::parse(error),
            _ => Error::invalid_request(error),
        });
        match parsed? {
            Value::Array(calls) if !(1..=MAX_BATCH_CALLS).contains(&calls.len()) => Err(
                Error::invalid_request(format!("a batch holds from 1 to {MAX_BATCH_CALLS} calls")),
            ),
            Value::Array(calls) => Ok(Self::Batch(calls.into_iter().map(Request::new).collect())),
            single => Ok(Self::Single(Request::new(single))),
        }
    }
}

impl Request {
    pub(super) fn refused(error: Error) -> Self {
        Self { id: Some(Id::null()), call: Err(error) }
    }

    fn new(value: Value) -> Self {
        let Value::Object(mut fields) = value else {
            return Self::refused(Error::invalid_request(
                "a request is an object with an id and a method",
            ));
        };
        let id = fields.remove("id");
        let is_plain = !matches!(id, Some(Value::Array(_) | Value::Object(_) | Value::Bool(_)));
        let id = id.map(|id| Id(id.to_string()));
        if !is_plain || id.as_ref().is_some_and(|id| id.0.len() > MAX_ID_BYTES) {
            let complaint = format!("an id is a number, or a string under {MAX_ID_BYTES} bytes");
            return Self::refused(Error::invalid_request(complaint));
        }
        let call = call_of(fields);
        // Nobody would learn of a mistake in a notification, so that gets a reply after all.
        Self { id: id.or_else(|| call.is_err().then(Id::null)), call }
    }
}

fn call_of(mut fields: Map<String, Value>) -> Result<Call, Error> {
    let Some(Value::String(method)) = fields.remove("method") else {
        return Err(Error::invalid_request("the request has no method"));
    };
    Call::new(&method, Params::from_json(fields.remove("params"))?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chain::Height;

    fn single(json: &[u8]) -> Request {
        match Message::parse(json) {
            Message::Single(request) => request,
            Message::Batch(_) => panic!("not a single request"),
        }
    }

    fn complaint(json: &str) -> String {
        single(json.as_bytes()).call.unwrap_err().to_json()
    }

    #[test]
    fn parameters_come_by_name_or_by_position_as_numbers_or_strings() {
        for params in [r#"{"height":"7"}"#, r#"{"height":7,"other":1}"#, "[7]"] {
            let request =
                single(format!(r#"{{"id":"a","method":"block","params":{params}}}"#).as_bytes());
            assert_eq!(request.id, Some(Id(r#""a""#.into())));
            assert_eq!(request.call, Ok(Call::Read(Read::Block(Some(Height(7))))));
        }
    }

    #[test]
    fn a_request_saved_with_a_byte_order_mark_reads_like_a_clean_one() {
        let json = "\u{feff}{\"id\":1,\r\n\"method\":\"health\"}\r\n";
        let utf16: Vec<u8> = json.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [json.as_bytes(), &utf16] {
            assert_eq!(single(bytes).call, Ok(Call::Read(Read::Health)));
        }
    }

    #[test]
    fn each_kind_of_mistake_has_its_code() {
        assert!(complaint("{").contains("-32700"));
        assert!(complaint("[]").contains("-32600"));
        assert!(complaint(r#"{"id":[],"method":"health"}"#).contains("-32600"));
        assert!(complaint(r#"{"id":1,"method":"nope"}"#).contains("-32601"));
        assert!(complaint(r#"{"id":1,"method":"block","params":[-1]}"#).contains("-32602"));
    }

    #[test]
    fn json_inside_a_string_is_never_parsed() {
        let inner = Value::from(r#"{"id":1,"method":"health"}"#);
        for start in ["$", r"\u0024"] {
            let json = format!(r#"{{ "{start}serde_json::private::RawValue": {inner}}}"#);
            assert!(complaint(&json).contains("first key"));
        }
    }

    #[test]
    fn deep_or_crowded_json_is_refused_but_brackets_in_strings_are_not_counted() {
        assert!(complaint(&"[".repeat(100_000)).contains("levels deep"));
        assert!(complaint(&format!("[{}0]", "0,".repeat(MAX_VALUES))).contains("values"));
        let json =
            format!(r#"{{"id":1,"method":"health","note":"\"{}"}}"#, "[,".repeat(MAX_VALUES));
        assert!(single(json.as_bytes()).call.is_ok());
    }
}
