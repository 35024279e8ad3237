//! The HTTP server: CometBFT's JSON-RPC, the bulk API and the metrics.

pub mod bulk;
