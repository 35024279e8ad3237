//! Mock batches and bodies, all cut from one buffer that nobody reads.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;

use crate::chain::{Batch, BatchId, Body, Hash, Header};

/// Over the largest body that any genesis allows. Its pages are never touched, so take no memory.
const FILLER_BYTES: usize = 80_000_000;

/// Static, so that a slice of it has no reference count to keep.
static FILLER: LazyLock<Bytes> = LazyLock::new(|| Bytes::from_static(vec![0; FILLER_BYTES].leak()));

#[derive(Default)]
pub struct Payloads {
    batches_made: u128,
    /// By the digest of their first chunk, which stands for the whole body.
    bodies: BTreeMap<Hash, Arc<Body>>,
}

impl Payloads {
    pub fn new_batch(&mut self, tx_count: u32, tx_bytes: usize) -> Arc<Batch> {
        self.batches_made += 1;
        let id = BatchId(self.batches_made.to_be_bytes());
        Arc::new(Batch::mock(id, tx_count, FILLER.slice(..tx_bytes)))
    }

    pub fn build(&mut self, batches: &[Arc<Batch>]) -> Arc<Body> {
        let body = Arc::new(Body::mock(batches, &FILLER));
        if let Some(first) = body.chunk_hashes().first() {
            self.bodies.insert(*first, Arc::clone(&body));
        }
        body
    }

    /// The body that `header` describes, if one was ever built.
    pub fn assemble(&self, header: &Header) -> Option<Arc<Body>> {
        let body = match header.chunk_hashes.first() {
            Some(first) => Arc::clone(self.bodies.get(first)?),
            None => Arc::default(),
        };
        let fits = body.chunk_hashes() == header.chunk_hashes
            && body.tx_count() == header.tx_count
            && body.tx_bytes() == header.tx_bytes as usize
            && body.bytes().len() == header.body_bytes as usize;
        fits.then_some(body)
    }
}
