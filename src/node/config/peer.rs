//! A node and where to reach it, written `ID@HOST:PORT`.

use serde::{Deserialize, Serialize};

use crate::chain::{Entry, NodeId};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PeerAddress {
    pub id: NodeId,
    pub address: String,
}

impl TryFrom<String> for PeerAddress {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let (id, address) = text
            .trim()
            .split_once('@')
            .filter(|(_, address)| Entry::is_address(address))
            .ok_or("a peer is written ID@HOST:PORT, with the id from its entry")?;
        let id = id.parse().map_err(|error| format!("the peer's id is wrong: {error}"))?;
        Ok(Self { id, address: address.into() })
    }
}

impl From<PeerAddress> for String {
    fn from(peer: PeerAddress) -> Self {
        format!("{}@{}", peer.id, peer.address)
    }
}
