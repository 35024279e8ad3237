//! JSON that is written as it is produced. A tree of values for one block's results would take
//! hundreds of megabytes.

use std::fmt::Display;

use base64::display::Base64Display;
use base64::prelude::BASE64_STANDARD;
use serde::ser::{Serialize, SerializeMap, Serializer};

/// An object with fixed keys, and values of any types that serialise.
macro_rules! object {
    (@fields) => { () };
    (@fields $key:literal: $value:expr, $($rest:tt)*) => {
        $crate::node::rpc::routes::json::Field($key, $value, object!(@fields $($rest)*))
    };
    ($($key:literal: $value:expr),* $(,)?) => {
        $crate::node::rpc::routes::json::Object(object!(@fields $($key: $value,)*))
    };
}
pub(in crate::node::rpc) use object;

pub const NULL: Option<()> = None;
pub const EMPTY_LIST: [(); 0] = [];

pub struct Object<F>(pub F);

/// A key, its value and the fields after it.
pub struct Field<V, Rest>(pub &'static str, pub V, pub Rest);

pub trait Fields {
    fn write<M: SerializeMap>(&self, map: &mut M) -> Result<(), M::Error>;
}

impl Fields for () {
    fn write<M: SerializeMap>(&self, _: &mut M) -> Result<(), M::Error> {
        Ok(())
    }
}

impl<V: Serialize, Rest: Fields> Fields for Field<V, Rest> {
    fn write<M: SerializeMap>(&self, map: &mut M) -> Result<(), M::Error> {
        map.serialize_entry(self.0, &self.1)?;
        self.2.write(map)
    }
}

impl<F: Fields> Serialize for Object<F> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut map = out.serialize_map(None)?;
        self.0.write(&mut map)?;
        map.end()
    }
}

/// An array of what the function's iterator yields.
pub struct List<F>(pub F);

impl<F: Fn() -> I, I: Iterator<Item: Serialize>> Serialize for List<F> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_seq(self.0())
    }
}

/// A value as a string, which is how CometBFT writes 64-bit integers.
pub struct Text<T>(pub T);

impl<T: Display> Serialize for Text<T> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(&self.0)
    }
}

pub fn base64(bytes: &[u8]) -> impl Serialize {
    Text(Base64Display::new(bytes, &BASE64_STANDARD))
}

/// Go writes an empty byte slice as null.
pub fn base64_or_null(bytes: &[u8]) -> impl Serialize {
    (!bytes.is_empty()).then(|| base64(bytes))
}

pub fn upper_hex(bytes: impl AsRef<[u8]>) -> String {
    hex::encode_upper(bytes)
}

pub fn time(unix_ms: u64) -> impl Serialize {
    Text(crate::text::rfc3339(unix_ms))
}
