//! Names that CometBFT's applications and clients both expect.

use sha2::{Digest, Sha256};

/// Stock clients insist on 0.38.
pub const VERSION: &str = concat!("0.38.0+duet.", env!("CARGO_PKG_VERSION"));

/// The address of the validator with this Ed25519 key.
pub fn address(id: &[u8; 32]) -> Vec<u8> {
    Sha256::digest(id)[..20].to_vec()
}
