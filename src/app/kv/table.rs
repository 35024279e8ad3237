//! The writes that are still in memory.

use std::collections::HashMap;

/// What a table's entry takes beside its key and value.
const ENTRY_OVERHEAD_BYTES: usize = 96;

/// The writes since some height.
#[derive(Default)]
pub struct Table {
    pub values: HashMap<Box<[u8]>, Vec<u8>>,
    pub footprint_bytes: usize,
    pub written_bytes: usize,
}

impl Table {
    pub fn set(&mut self, key: &[u8], value: &[u8]) {
        self.written_bytes += key.len() + value.len();
        if let Some(old) = self.values.get_mut(key) {
            self.footprint_bytes -= old.capacity();
            old.clear();
            old.reserve_exact(value.len());
            old.extend_from_slice(value);
            self.footprint_bytes += old.capacity();
        } else {
            self.footprint_bytes += key.len() + value.len() + ENTRY_OVERHEAD_BYTES;
            self.values.insert(key.into(), value.into());
        }
    }
}

/// A height, with the application's hash after it.
#[derive(Clone, Copy, Default, borsh::BorshSerialize, borsh::BorshDeserialize)]
pub struct Checkpoint {
    pub height: u64,
    pub app_hash: [u8; 32],
}
