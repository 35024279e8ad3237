//! The key-value store, with a test's own answers to clients.

use std::path::Path;
use std::sync::Arc;

use duet::app::{
    AppError, AppReader, Application, Block, ChainStart, KvStore, Outcome, Position, Saved,
};

struct Custom {
    store: KvStore,
    reader: Arc<dyn AppReader>,
}

/// Starts an embedded node. `wrap` is given the store's own reader.
pub fn with_reader<R: AppReader + 'static>(
    home: &Path,
    wrap: impl FnOnce(Arc<dyn AppReader>) -> R,
) -> duet::Node {
    let open = |dir: &Path| {
        let store = KvStore::open(dir)?;
        Ok(Custom { reader: Arc::new(wrap(store.reader())), store })
    };
    duet::Node::start(home, open).unwrap()
}

impl Application for Custom {
    fn position(&mut self) -> Result<Position, AppError> {
        self.store.position()
    }

    fn init_chain(&mut self, start: &ChainStart<'_>) -> Result<Vec<u8>, AppError> {
        self.store.init_chain(start)
    }

    fn execute(&mut self, block: &Block<'_>) -> Result<Outcome, AppError> {
        self.store.execute(block)
    }

    fn commit(&mut self) -> Result<Saved, AppError> {
        self.store.commit()
    }

    fn reader(&self) -> Arc<dyn AppReader> {
        Arc::clone(&self.reader)
    }
}
