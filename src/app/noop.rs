//! An application that does nothing, to measure the node by itself.

use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::{
    Answer, AppError, AppInfo, AppReader, Application, Block, ChainStart, Outcome, Position, Query,
    Saved, Snapshot,
};

/// Not empty, since stock clients insist on a hash.
const APP_HASH: [u8; 32] = [0; 32];

/// Accepts every transaction and keeps none.
#[derive(Clone, Default)]
pub struct Noop {
    height: Arc<AtomicU64>,
}

impl Application for Noop {
    fn position(&mut self) -> Result<Position, AppError> {
        Ok(Position::Stateless)
    }

    fn init_chain(&mut self, _: &ChainStart<'_>) -> Result<Vec<u8>, AppError> {
        Ok(APP_HASH.into())
    }

    fn execute(&mut self, block: &Block<'_>) -> Result<Outcome, AppError> {
        self.height.store(block.height, Ordering::Relaxed);
        Ok(Outcome { app_hash: APP_HASH.into(), ..Outcome::default() })
    }

    fn commit(&mut self) -> Result<Saved, AppError> {
        Ok(Saved { height: self.height.load(Ordering::Relaxed), retain_height: None })
    }

    fn commits_in_groups(&self) -> bool {
        true
    }

    fn snapshot(&mut self) -> Result<Option<Snapshot>, AppError> {
        Ok(Some(Box::new(|_| Ok(()))))
    }

    fn restore(&mut self, height: u64, _: &[u8], _: &mut dyn Read) -> Result<(), AppError> {
        self.height.store(height, Ordering::Relaxed);
        Ok(())
    }

    fn reader(&self) -> Arc<dyn AppReader> {
        Arc::new(self.clone())
    }
}

impl AppReader for Noop {
    fn info(&self) -> Result<AppInfo, AppError> {
        Ok(AppInfo {
            name: "duet-noop".into(),
            version: env!("CARGO_PKG_VERSION").into(),
            app_version: 1,
            height: self.height.load(Ordering::Relaxed),
            app_hash: APP_HASH.into(),
        })
    }

    fn query(&self, _: &Query) -> Result<Answer, AppError> {
        let log = "this node runs the application that keeps nothing".into();
        Ok(Answer { code: 1, codespace: "noop".into(), log, ..Answer::default() })
    }

    fn checks_inline(&self) -> bool {
        true
    }
}
