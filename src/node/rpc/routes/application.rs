//! Methods that the application answers.

use super::json::{List, Text, base64, base64_or_null, object};
use super::{Node, Outcome};
use crate::app::Query;

pub fn info(node: &Node) -> Outcome {
    let info = node.handle.app().info()?;
    node.encode(&object! { "response": object! {
        "data": &info.name,
        "version": &info.version,
        "app_version": Text(info.app_version),
        "last_block_height": Text(info.height),
        "last_block_app_hash": base64(&info.app_hash),
    }})
}

pub fn query(node: &Node, query: &Query) -> Outcome {
    let answer = node.handle.app().query(query)?;
    let ops = List(|| {
        answer.proof.iter().map(
            |op| object! { "type": &op.kind, "key": base64(&op.key), "data": base64(&op.data) },
        )
    });
    node.encode(&object! { "response": object! {
        "code": answer.code,
        "log": &answer.log,
        "info": &answer.info,
        "index": Text(answer.index),
        "key": base64_or_null(&answer.key),
        "value": base64_or_null(&answer.value),
        "proofOps": (!answer.proof.is_empty()).then_some(object! { "ops": ops }),
        "height": Text(answer.height),
        "codespace": &answer.codespace,
    }})
}
