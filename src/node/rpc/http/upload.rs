//! A request's body, read within a limit on its size and on how slowly it may arrive.

use std::time::Instant;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};

use crate::node::rpc::budget::{Budget, SMALL_REQUEST_BYTES, Share, TOO_MANY_REQUESTS};
use crate::node::rpc::bulk::{Stop, StopKind};
use crate::node::rpc::wait::{self, TimeAllowance};

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum UploadError {
    #[error("the request is over the limit of {0} bytes; send less at once")]
    TooLarge(usize),
    #[error("the request arrived too slowly")]
    TooSlow,
    #[error("the request's body is cut short or badly framed")]
    Broken,
    #[error("{TOO_MANY_REQUESTS}")]
    Busy,
}

impl From<UploadError> for Stop {
    fn from(error: UploadError) -> Self {
        let too_large = matches!(error, UploadError::TooLarge(_));
        Self::new(if too_large { StopKind::TooLarge } else { StopKind::Malformed }, error)
    }
}

pub struct Upload {
    body: Incoming,
    read_bytes: usize,
    allowance: TimeAllowance,
    /// How it ended, once it has.
    end: Option<Result<(), UploadError>>,
}

impl Upload {
    pub fn new(body: Incoming) -> Self {
        Self { body, read_bytes: 0, allowance: TimeAllowance::FULL, end: None }
    }

    /// The next piece of a body that may be `limit_bytes` long in all.
    pub async fn next(&mut self, limit_bytes: usize) -> Result<Option<Bytes>, UploadError> {
        if let Some(end) = self.end {
            return end.map(|()| None);
        }
        let piece = self.read(limit_bytes).await;
        self.end = match &piece {
            Ok(Some(_)) => None,
            Ok(None) => Some(Ok(())),
            Err(error) => Some(Err(*error)),
        };
        piece
    }

    async fn read(&mut self, limit_bytes: usize) -> Result<Option<Bytes>, UploadError> {
        let announced = self.body.size_hint().lower().saturating_add(self.read_bytes as u64);
        if announced > limit_bytes as u64 {
            return Err(UploadError::TooLarge(limit_bytes));
        }
        let start = Instant::now();
        let frame = wait::until(start + self.allowance.left(), self.body.frame()).await;
        let Some(frame) = frame.ok_or(UploadError::TooSlow)? else { return Ok(None) };
        let piece = frame.map_err(|_| UploadError::Broken)?.into_data().unwrap_or_default();
        self.allowance.account(start.elapsed(), piece.len());
        self.read_bytes += piece.len();
        Ok(Some(piece))
    }

    /// Only bytes that have arrived are charged, so announcing a large body reserves nothing.
    pub async fn whole(
        &mut self,
        limit_bytes: usize,
        budget: &Budget,
    ) -> Result<(Vec<u8>, Share), UploadError> {
        let (mut bytes, mut share) = (Vec::new(), budget.empty_share());
        while let Some(piece) = self.next(limit_bytes).await? {
            if self.read_bytes > SMALL_REQUEST_BYTES && !share.grow(piece.len()) {
                return Err(UploadError::Busy);
            }
            bytes.extend_from_slice(&piece);
        }
        Ok((bytes, share))
    }

    /// Discards the rest, since most clients read no reply until they have sent everything.
    /// Returns whether the connection is fit for another request.
    pub async fn finish(&mut self, limit_bytes: usize) -> bool {
        while let Ok(Some(_)) = self.next(limit_bytes).await {}
        matches!(self.end, Some(Ok(())))
    }
}
