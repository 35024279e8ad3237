//! Why storage or execution cannot go on.

use crate::app::AppError;
use crate::store::StoreError;

/// The text says what happened, where, and what to do.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct StorageError {
    message: String,
    by_application: bool,
}

impl StorageError {
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), by_application: false }
    }

    /// Completes the sentence "the application failed to `action`".
    pub fn app(action: impl std::fmt::Display, error: &AppError) -> Self {
        let message = format!("the application failed to {action}: {error}");
        Self { message, by_application: true }
    }

    pub fn is_by_application(&self) -> bool {
        self.by_application
    }
}

impl From<StoreError> for StorageError {
    fn from(error: StoreError) -> Self {
        Self::new(error.to_string())
    }
}
