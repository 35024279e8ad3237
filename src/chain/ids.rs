//! Newtypes for the numbers and digests that name things.

use std::fmt;
use std::ops::{Add, AddAssign};

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

macro_rules! number {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(
            Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash,
            BorshSerialize, BorshDeserialize, Serialize, Deserialize,
        )]
        #[serde(transparent)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

/// Defines a fixed-length byte string that is shown, and written to JSON, in hexadecimal.
macro_rules! byte_string {
    ($(#[$doc:meta])* $name:ident[$len:expr]) => {
        $(#[$doc])*
        #[derive(
            Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash,
            borsh::BorshSerialize, borsh::BorshDeserialize,
        )]
        pub struct $name(pub [u8; $len]);

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(&hex::encode(self.0))
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                write!(f, "{self:.8}")
            }
        }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                let mut bytes = [0; $len];
                hex::decode_to_slice(text.trim(), &mut bytes)
                    .map_err(|error| format!("expected {} hexadecimal digits: {error}", 2 * $len))?;
                Ok(Self(bytes))
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
                out.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                <String as serde::Deserialize>::deserialize(input)?
                    .parse()
                    .map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(super) use byte_string;

number! {
    /// A position in the chain. The first block is at height 1; height 0 stands for the genesis.
    Height(u64)
}
number! {
    /// A round of one Tendermint instance, counted from 0.
    Round(u32)
}
number! {
    /// A validator's slot in the network view. It stays the same while the validator is a member.
    ValidatorIndex(u16)
}
number! {
    /// Voting power.
    Power(u64)
}

byte_string! {
    /// A BLAKE3 digest.
    Hash[32]
}
byte_string! {
    /// The digest of a block's header. The first block's parent is the digest of the genesis.
    BlockId[32]
}
byte_string! {
    /// A node's Ed25519 public key.
    NodeId[32]
}
byte_string! {
    /// The first 128 bits of a transaction's BLAKE3 digest.
    TxId[16]
}
byte_string! {
    /// The first 128 bits of the digest of a batch's transaction ids.
    BatchId[16]
}

impl Height {
    pub fn next(self) -> Self {
        self.plus(1)
    }

    pub fn plus(self, heights: u64) -> Self {
        Self(self.0.saturating_add(heights))
    }

    pub fn minus(self, heights: u64) -> Self {
        Self(self.0.saturating_sub(heights))
    }
}

impl Round {
    pub const FIRST: Self = Self(0);

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl ValidatorIndex {
    pub fn get(self) -> usize {
        usize::from(self.0)
    }
}

impl Power {
    /// More than two thirds of `total`.
    pub fn is_quorum_of(self, total: Self) -> bool {
        3 * u128::from(self.0) > 2 * u128::from(total.0)
    }
}

impl Add for Power {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl AddAssign for Power {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl std::iter::Sum for Power {
    fn sum<I: Iterator<Item = Self>>(powers: I) -> Self {
        powers.fold(Self(0), Add::add)
    }
}

impl Hash {
    pub fn of(bytes: &[u8]) -> Self {
        Self(*blake3::hash(bytes).as_bytes())
    }

    /// The digest of `tag` and `value`, both in Borsh.
    pub fn tagged(tag: &str, value: &impl BorshSerialize) -> Self {
        Self::of(&canonical(&(tag, value)))
    }

    pub(super) fn halved(self) -> [u8; 16] {
        std::array::from_fn(|i| self.0[i])
    }
}

impl TxId {
    /// Holds a place. Nobody can find a transaction with this id.
    pub const BLANK: Self = Self([0; 16]);

    pub fn of(tx: &[u8]) -> Self {
        Self(Hash::of(tx).halved())
    }
}

impl BatchId {
    pub fn of(txs: &[TxId]) -> Self {
        Self(Hash::tagged("duet/batch/1", &txs).halved())
    }
}

/// The name of a network. Every signature covers it.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize)]
#[serde(transparent)]
pub struct ChainId(pub String);

impl ChainId {
    /// The bytes to sign for `value`: the domain tag, the chain id and the value, in Borsh.
    pub fn signed_bytes(&self, tag: &str, value: &impl BorshSerialize) -> Vec<u8> {
        canonical(&(tag, self, value))
    }
}

impl fmt::Display for ChainId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

fn canonical(value: &impl BorshSerialize) -> Vec<u8> {
    // Borsh fails only on NaN, on 2^32 items or on a failing writer. Signing or hashing anything
    // in place of the real bytes would be worse than stopping.
    borsh::to_vec(value).expect("chain types hold no floats and are bounded in size")
}
