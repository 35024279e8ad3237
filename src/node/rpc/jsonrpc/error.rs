//! JSON-RPC errors. As in CometBFT, `message` names the code and `data` says what happened.

use std::fmt::Display;

use crate::app::AppError;
use crate::node::rpc::bulk::Stop;
use crate::node::storage::StorageError;
use crate::node::workers::Busy;

const UNKNOWN_METHOD: i32 = -32601;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{data}")]
pub struct Error {
    code: i32,
    message: &'static str,
    data: String,
}

impl Error {
    fn new(code: i32, message: &'static str, data: impl Display) -> Self {
        Self { code, message, data: data.to_string() }
    }

    pub fn parse(data: impl Display) -> Self {
        Self::new(-32700, "Parse error. Invalid JSON", data)
    }

    pub fn invalid_request(data: impl Display) -> Self {
        Self::new(-32600, "Invalid Request", data)
    }

    pub fn unknown_method(method: &str) -> Self {
        let data = format!("there is no method \"{method:.80}\"; GET / lists them");
        Self::new(UNKNOWN_METHOD, "Method not found", data)
    }

    pub fn invalid_params(data: impl Display) -> Self {
        Self::new(-32602, "Invalid params", data)
    }

    /// A well-formed call that the node cannot satisfy.
    pub fn failed(data: impl Display) -> Self {
        Self::new(-32603, "Internal error", data)
    }

    pub fn cancelled(data: impl Display) -> Self {
        Self::new(-32000, "Server error", format!("subscription was canceled (reason: {data})"))
    }

    pub fn is_unknown_method(&self) -> bool {
        self.code == UNKNOWN_METHOD
    }

    pub fn to_json(&self) -> String {
        serde_json::json!({"code": self.code, "message": self.message, "data": self.data})
            .to_string()
    }
}

impl From<Busy> for Error {
    fn from(error: Busy) -> Self {
        Self::failed(error)
    }
}

impl From<Stop> for Error {
    fn from(stop: Stop) -> Self {
        Self::failed(stop.message)
    }
}

impl From<AppError> for Error {
    fn from(error: AppError) -> Self {
        Self::failed(error)
    }
}

impl From<StorageError> for Error {
    /// The details name this host's files, so they go to the operator and not to the client.
    fn from(error: StorageError) -> Self {
        tracing::warn!(%error, "cannot read for an RPC request");
        Self::failed("the node cannot read this from its storage; its log says why")
    }
}
