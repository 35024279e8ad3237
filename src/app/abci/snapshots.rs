//! ABCI's four calls for snapshots, on a connection of their own.
//!
//! The application makes snapshots by its own setting, in the background. The node copies each into
//! one of its own: a version, the description that ListSnapshots gave, and each chunk, all behind their
//! lengths. So the application is given a chunk only after it has been checked.

use std::io::{Read, Write};
use std::time::{Duration, Instant};

use borsh::BorshDeserialize;
use bytes::Bytes;
use prost::Message;
use tendermint_proto::v0_38::abci::request::Value as Call;
use tendermint_proto::v0_38::abci::response::Value as Reply;
use tendermint_proto::v0_38::abci::response_apply_snapshot_chunk::Result as Applied;
use tendermint_proto::v0_38::abci::response_offer_snapshot::Result as Offered;
use tendermint_proto::v0_38::abci::{
    RequestApplySnapshotChunk, RequestListSnapshots, RequestLoadSnapshotChunk,
    RequestOfferSnapshot, Snapshot,
};

use super::connection::{Address, Connection};
use super::{CLIENT_TIMEOUT, unreachable};
use crate::app::AppError;

const STREAM_VERSION: u8 = 1;

const LIST_PERIOD: Duration = Duration::from_millis(500);

/// How long an application that fails ListSnapshots is left alone.
const LIST_BACK_OFF: Duration = Duration::from_secs(600);

/// How long an application may take to make a snapshot.
const MAKING_TIMEOUT: Duration = Duration::from_secs(6 * 3600);

/// How often the application may ask for one chunk again.
const MAX_RETRIES: u32 = 5;

fn open(address: &Address, timeout: Option<Duration>) -> Result<Connection, AppError> {
    Connection::open(address, timeout).map_err(|error| unreachable(address, &error))
}

fn list(connection: &mut Connection) -> Result<Vec<Snapshot>, AppError> {
    Ok(call!(connection, ListSnapshots(RequestListSnapshots {})).snapshots)
}

/// The node must freeze its own state at a height before the application lists that height. No call
/// tells the application's interval, so this takes the greatest divisor of all that it has listed.
#[derive(Default)]
pub struct Interval {
    heights: u64,
    connection: Option<Connection>,
    next_look: Option<Instant>,
}

impl Interval {
    /// Zero until the application has listed a snapshot.
    pub fn get(&mut self, address: &Address) -> u64 {
        if self.next_look.is_none_or(|at| Instant::now() >= at) {
            let pause = self.look(address).map(|()| LIST_PERIOD).unwrap_or_else(|error| {
                tracing::warn!(%error, "the application does not list its snapshots");
                LIST_BACK_OFF
            });
            self.next_look = Some(Instant::now() + pause);
        }
        self.heights
    }

    fn look(&mut self, address: &Address) -> Result<(), AppError> {
        let reopen = || open(address, Some(CLIENT_TIMEOUT));
        let mut connection = self.connection.take().map_or_else(reopen, Ok)?;
        self.heights = list(&mut connection)?.iter().map(|it| it.height).fold(self.heights, gcd);
        self.connection = Some(connection);
        Ok(())
    }
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// Waits for the application's snapshot of `height`, and copies it. Of several formats, the highest.
pub fn copy(address: &Address, height: u64, out: &mut dyn Write) -> Result<(), AppError> {
    let (mut connection, started) = (open(address, Some(CLIENT_TIMEOUT))?, Instant::now());
    let snapshot = loop {
        let listed = list(&mut connection)?;
        let of_height = listed.iter().filter(|it| it.height == height);
        if let Some(snapshot) = of_height.max_by_key(|it| it.format) {
            break snapshot.clone();
        } else if listed.iter().any(|it| it.height > height) || started.elapsed() > MAKING_TIMEOUT {
            return Err("the application made none at this height".into());
        }
        out.flush()?;
        std::thread::sleep(LIST_PERIOD);
    };
    borsh::to_writer(&mut *out, &(STREAM_VERSION, snapshot.encode_to_vec()))?;
    for chunk in 0..snapshot.chunks {
        let request = RequestLoadSnapshotChunk { height, format: snapshot.format, chunk };
        let bytes = call!(connection, LoadSnapshotChunk(request)).chunk;
        if bytes.is_empty() {
            return Err(format!("the application has no chunk {chunk} of it any more").into());
        }
        borsh::to_writer(&mut *out, &bytes[..])?;
    }
    Ok(())
}

pub fn restore(
    address: &Address,
    app_hash: &[u8],
    mut input: &mut dyn Read,
) -> Result<(), AppError> {
    let version = u8::deserialize_reader(&mut input)?;
    if version != STREAM_VERSION {
        return Err(format!("the ABCI snapshot has format {version}; upgrade duet").into());
    }
    let snapshot = Snapshot::decode(&Vec::deserialize_reader(&mut input)?[..])?;
    let (mut connection, chunks) = (open(address, None)?, snapshot.chunks);
    let app_hash = Bytes::copy_from_slice(app_hash);
    let offer = RequestOfferSnapshot { snapshot: Some(snapshot), app_hash };
    match call!(connection, OfferSnapshot(offer)).result() {
        Offered::Accept => {}
        other => return Err(refusal("OfferSnapshot", other.as_str_name())),
    }
    (0..chunks).try_for_each(|index| {
        let chunk = Vec::deserialize_reader(&mut input)?.into();
        apply(&mut connection, &RequestApplySnapshotChunk { index, chunk, sender: String::new() })
    })
}

/// Every chunk is the one that the validators made, so fetching it again would bring the same bytes.
fn apply(connection: &mut Connection, request: &RequestApplySnapshotChunk) -> Result<(), AppError> {
    let call = format!("chunk {}", request.index);
    for _ in 0..=MAX_RETRIES {
        let reply = call!(connection, ApplySnapshotChunk(request.clone()));
        if reply.refetch_chunks.iter().any(|index| *index < request.index) {
            return Err(refusal(&call, "a request for an earlier chunk"));
        }
        match reply.result() {
            Applied::Accept if !reply.refetch_chunks.contains(&request.index) => return Ok(()),
            Applied::Accept | Applied::Retry => {}
            other => return Err(refusal(&call, other.as_str_name())),
        }
    }
    Err(refusal(&call, "RETRY, again and again"))
}

fn refusal(call: &str, answer: &str) -> AppError {
    format!(
        "it answered {call} with {answer}; see its log, check that it is of the validators' version, \
         and start it again with an empty state"
    )
    .into()
}
