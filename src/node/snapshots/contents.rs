//! What stands in a snapshot before the application's own bytes.

use std::io::{self, Read, Write};

use borsh::{BorshDeserialize, BorshSerialize};

use crate::chain::TxId;

const CONTENTS_VERSION: u8 = 1;

#[derive(BorshSerialize, BorshDeserialize)]
pub struct NodeState {
    /// As the commit log holds it: the last header, the recent hashes and the membership state.
    pub checkpoint: Vec<u8>,
    /// The duplicate window, oldest first.
    pub ids: Vec<TxId>,
}

impl NodeState {
    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        (CONTENTS_VERSION, self).serialize(out)
    }

    pub fn read(input: &mut impl Read) -> io::Result<Self> {
        match u8::deserialize_reader(input)? {
            CONTENTS_VERSION => Self::deserialize_reader(input),
            version => Err(io::Error::other(format!(
                "it has format {version}, and this build reads {CONTENTS_VERSION}; upgrade duet"
            ))),
        }
    }
}
