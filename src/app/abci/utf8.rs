//! Mending replies whose text is not UTF-8.
//!
//! Protocol Buffers forbid that, but Go does not check, and a client's bytes can reach an event or a
//! log. Every node would refuse the same reply, at every start.

use prost::encoding::{WireType, decode_key, decode_varint, encode_key, encode_varint};

/// The fields of a message that are text or lead to text, by their numbers.
type Shape = &'static [(u32, Field)];

#[derive(Clone, Copy)]
enum Field {
    Text,
    Message(Shape),
}

use Field::{Message, Text};

const EVENT: Field = Message(&[(1, Text), (2, Message(&[(1, Text), (2, Text)]))]);
const TX_RESULT: Field = Message(&[(3, Text), (4, Text), (7, EVENT), (8, Text)]);
const PARAMS: Field = Message(&[(3, Message(&[(1, Text)]))]);
const PROOF: Field = Message(&[(1, Message(&[(1, Text)]))]);

/// Exception, Info, InitChain, Query, CheckTx and FinalizeBlock.
const RESPONSE: Shape = &[
    (1, Message(&[(1, Text)])),
    (4, Message(&[(1, Text), (2, Text)])),
    (6, Message(&[(1, PARAMS)])),
    (7, Message(&[(3, Text), (4, Text), (8, PROOF), (10, Text)])),
    (9, TX_RESULT),
    (21, Message(&[(1, EVENT), (2, TX_RESULT), (4, PARAMS)])),
];

/// The response with U+FFFD for whatever is not UTF-8 in its text, as CometBFT's JSON shows it.
/// `None` if it is malformed in some other way.
pub fn mend(response: &[u8]) -> Option<Vec<u8>> {
    rewrite(response, RESPONSE)
}

fn rewrite(mut rest: &[u8], shape: Shape) -> Option<Vec<u8>> {
    let mut mended = Vec::with_capacity(rest.len());
    while !rest.is_empty() {
        let (number, wire_type) = decode_key(&mut rest).ok()?;
        encode_key(number, wire_type, &mut mended);
        match wire_type {
            WireType::Varint => encode_varint(decode_varint(&mut rest).ok()?, &mut mended),
            WireType::ThirtyTwoBit => mended.extend_from_slice(rest.split_off(..4)?),
            WireType::SixtyFourBit => mended.extend_from_slice(rest.split_off(..8)?),
            WireType::LengthDelimited => {
                let length = usize::try_from(decode_varint(&mut rest).ok()?).ok()?;
                let value = rest.split_off(..length)?;
                let value = match shape.iter().find(|(known, _)| *known == number) {
                    Some((_, Text)) => String::from_utf8_lossy(value).into_owned().into_bytes(),
                    Some((_, Message(inner))) => rewrite(value, inner)?,
                    None => value.to_vec(),
                };
                encode_varint(value.len() as u64, &mut mended);
                mended.extend(value);
            }
            WireType::StartGroup | WireType::EndGroup => return None,
        }
    }
    Some(mended)
}
