//! Why storage or execution cannot go on.

use crate::app::AppError;
use crate::store::StoreError;

/// The text says what happened, where, and what to do.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct StorageError(String);

impl StorageError {
    pub fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }

    /// Completes the sentence "the application failed to `action`".
    pub fn app(action: impl std::fmt::Display, error: &AppError) -> Self {
        Self(format!("the application failed to {action}: {error}"))
    }
}

impl From<StoreError> for StorageError {
    fn from(error: StoreError) -> Self {
        Self(error.to_string())
    }
}
