//! The first message on a connection, inside TLS.
//!
//! Each side starts with `duet` and its wire version, as two little-endian bytes. The dialler goes
//! on with the [`network_id`], a session number of eight bytes and the connection's slot. The listener
//! goes on with one byte: 0, or a [`Refusal`].

use anyhow::{Result, bail, ensure};
use futures_lite::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::chain::{Bitmap, BlockId, Genesis, Hash};
use crate::protocol::WIRE_VERSION;

const MAGIC: [u8; 4] = *b"duet";

#[derive(Clone, Copy, Debug, borsh::BorshSerialize, borsh::BorshDeserialize)]
pub struct Hello {
    pub network_id: BlockId,
    pub session: u64,
    pub slot: u8,
}

const HELLO_BYTES: usize = 32 + 8 + 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the two nodes speak different wire versions; upgrade the older")]
    Version = 1,
    #[error("the two nodes have different genesis files or [experiment] tables; compare them")]
    Chain = 2,
    #[error("the two nodes already have a link")]
    Duplicate = 3,
    #[error("the listener has no room for another guest")]
    Full = 4,
    #[error("the peer is backed off after sending invalid data")]
    BackedOff = 5,
    #[error("both ends have the same key")]
    SameKey = 6,
}

impl Refusal {
    const ALL: [Self; 6] =
        [Self::Version, Self::Chain, Self::Duplicate, Self::Full, Self::BackedOff, Self::SameKey];

    pub fn label(self) -> &'static str {
        match self {
            Self::Version => "version",
            Self::Chain => "chain",
            Self::Duplicate => "duplicate",
            Self::Full => "full",
            Self::BackedOff => "backed_off",
            Self::SameKey => "same_key",
        }
    }
}

/// A digest of every setting that all nodes must share. Outside experiments it is the genesis id.
pub fn network_id(genesis: &Genesis, not_proposing: &Bitmap) -> BlockId {
    let skipped: Vec<_> = not_proposing.iter().collect();
    if skipped.is_empty() {
        return genesis.id();
    }
    BlockId(Hash::tagged("duet/experiment/1", &(genesis.id(), skipped)).0)
}

async fn write(stream: &mut (impl AsyncWrite + Unpin), body: &[u8]) -> Result<()> {
    stream.write_all(&[&MAGIC[..], &WIRE_VERSION.to_le_bytes(), body].concat()).await?;
    Ok(stream.flush().await?)
}

async fn read_version(stream: &mut (impl AsyncRead + Unpin)) -> Result<u16> {
    let mut start = [0; 6];
    stream.read_exact(&mut start).await?;
    ensure!(start.starts_with(&MAGIC), "the peer is not a duet node");
    Ok(u16::from_le_bytes([start[4], start[5]]))
}

/// The dialler's side.
pub async fn send_and_confirm(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    hello: Hello,
) -> Result<()> {
    write(stream, &borsh::to_vec(&hello)?).await?;
    if read_version(stream).await? != WIRE_VERSION {
        bail!(Refusal::Version);
    }
    let mut code = [0];
    stream.read_exact(&mut code).await?;
    match Refusal::ALL.into_iter().find(|refusal| *refusal as u8 == code[0]) {
        Some(refusal) => bail!(refusal),
        None => ensure!(code == [0], "the peer refused with code {}", code[0]),
    }
    Ok(())
}

pub async fn receive(stream: &mut (impl AsyncRead + Unpin)) -> Result<Result<Hello, Refusal>> {
    if read_version(stream).await? != WIRE_VERSION {
        return Ok(Err(Refusal::Version));
    }
    let mut body = [0; HELLO_BYTES];
    stream.read_exact(&mut body).await?;
    Ok(Ok(borsh::from_slice(&body)?))
}

pub async fn answer(stream: &mut (impl AsyncWrite + Unpin), no: Option<Refusal>) -> Result<()> {
    write(stream, &[no.map_or(0, |refusal| refusal as u8)]).await
}
