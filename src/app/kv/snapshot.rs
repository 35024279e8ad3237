//! The store's snapshots: a version, then each key and its value in the order of the keys, both
//! behind their lengths as u32.

use std::io::{self, BufRead, Read, Write};

use super::MAX_KEY_BYTES;
use crate::app::AppError;

const SNAPSHOT_VERSION: u32 = 1;

/// No transaction is longer than the largest block.
const MAX_VALUE_BYTES: usize = 64_000_000;

pub type Entry = (Vec<u8>, Vec<u8>);

pub fn write_version(out: &mut dyn Write) -> io::Result<()> {
    out.write_all(&SNAPSHOT_VERSION.to_le_bytes())
}

pub fn write_entry(out: &mut dyn Write, key: &[u8], value: &[u8]) -> io::Result<()> {
    [key, value].iter().try_for_each(|bytes| {
        out.write_all(&(bytes.len() as u32).to_le_bytes()).and_then(|()| out.write_all(bytes))
    })
}

/// The keys rise, or else an item is an error.
pub fn entries(
    input: &mut dyn Read,
) -> Result<impl Iterator<Item = Result<Entry, AppError>>, AppError> {
    let (mut input, mut last) = (io::BufReader::new(input), Vec::new());
    let version = read_number(&mut input)?;
    if version != SNAPSHOT_VERSION {
        return Err(format!("the key-value snapshot has format {version}; upgrade duet").into());
    }
    let mut next = move || {
        if input.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let key = read_bytes(&mut input, MAX_KEY_BYTES)?;
        if key <= last {
            return Err("the keys of the key-value snapshot are out of order".into());
        }
        last.clone_from(&key);
        Ok(Some((key, read_bytes(&mut input, MAX_VALUE_BYTES)?)))
    };
    Ok(std::iter::from_fn(move || next().transpose()))
}

fn read_number(input: &mut impl Read) -> io::Result<u32> {
    let mut bytes = [0; 4];
    input.read_exact(&mut bytes).map(|()| u32::from_le_bytes(bytes))
}

fn read_bytes(input: &mut impl Read, limit: usize) -> Result<Vec<u8>, AppError> {
    let length = read_number(input)? as usize;
    if length > limit {
        return Err(format!("the key-value snapshot has {length} bytes where {limit} fit").into());
    }
    let mut bytes = vec![0; length];
    input.read_exact(&mut bytes)?;
    Ok(bytes)
}
