//! What clients ask an application, and what it answers.

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AppInfo {
    pub name: String,
    /// The version of the software.
    pub version: String,
    /// The version of the state machine's rules.
    pub app_version: u64,
    /// The last executed height.
    pub height: u64,
    pub app_hash: Vec<u8>,
}

/// An `abci_query` request.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Query {
    pub path: String,
    pub data: Vec<u8>,
    /// Zero asks for the latest state.
    pub height: u64,
    pub prove: bool,
}

/// The reply to a [`Query`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Answer {
    /// Zero for success.
    pub code: u32,
    pub log: String,
    pub info: String,
    /// Whose numbering `code` follows.
    pub codespace: String,
    pub index: i64,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    pub proof: Vec<ProofOp>,
    /// The height whose state was read.
    pub height: u64,
}

/// One step of a proof, in the application's own format.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ProofOp {
    pub kind: String,
    pub key: Vec<u8>,
    pub data: Vec<u8>,
}
