//! How the public result types are stored: as Borsh, field by field.
//!
//! They do not derive it. That would make the `borsh` crate part of the API, and let a new field
//! change the stored format unnoticed.

use std::io::{self, Read, Write};

use borsh::{BorshDeserialize, BorshSerialize};

use super::{Attribute, Event, Misbehaviour, MisbehaviourKind, TxResult, TxResults};

pub trait Stored: Sized {
    fn write(&self, writer: &mut impl Write) -> io::Result<()>;
    fn read(reader: &mut impl Read) -> io::Result<Self>;
}

macro_rules! as_borsh {
    ($($leaf:ty),*) => {$(
        impl Stored for $leaf {
            fn write(&self, writer: &mut impl Write) -> io::Result<()> {
                self.serialize(writer)
            }

            fn read(reader: &mut impl Read) -> io::Result<Self> {
                Self::deserialize_reader(reader)
            }
        }
    )*};
}

macro_rules! by_fields {
    ($($name:ident { $($field:ident),* })*) => {$(
        impl Stored for $name {
            fn write(&self, writer: &mut impl Write) -> io::Result<()> {
                $(self.$field.write(writer)?;)*
                Ok(())
            }

            fn read(reader: &mut impl Read) -> io::Result<Self> {
                Ok(Self { $($field: Stored::read(reader)?),* })
            }
        }
    )*};
}

as_borsh!(bool, u32, u64, i64, String, Vec<u8>, [u8; 32], (u32, u32));

by_fields! {
    Attribute { key, value, index }
    Event { kind, attributes }
    TxResult { code, data, log, info, gas_wanted, gas_used, events, codespace }
    TxResults { distinct, entries }
    Misbehaviour { kind, offender, power, total_power, height, time_ms }
}

impl<T: Stored> Stored for Vec<T> {
    fn write(&self, writer: &mut impl Write) -> io::Result<()> {
        u32::try_from(self.len()).map_err(io::Error::other)?.write(writer)?;
        self.iter().try_for_each(|item| item.write(writer))
    }

    fn read(reader: &mut impl Read) -> io::Result<Self> {
        (0..u32::read(reader)?).map(|_| T::read(reader)).collect()
    }
}

impl Stored for MisbehaviourKind {
    fn write(&self, writer: &mut impl Write) -> io::Result<()> {
        writer.write_all(&[match self {
            Self::DuplicateVote => 0,
            Self::DuplicateProposal => 1,
        }])
    }

    fn read(reader: &mut impl Read) -> io::Result<Self> {
        match u8::deserialize_reader(reader)? {
            0 => Ok(Self::DuplicateVote),
            1 => Ok(Self::DuplicateProposal),
            kind => Err(io::Error::other(format!("{kind} is no kind of misbehaviour"))),
        }
    }
}
