//! Signing a vote and checking it, from blst's parts.
//!
//! The results are those of blst's own `sign` and `verify`. Two things make them cheaper. A node
//! signs a message and soon checks a quorum's signatures on it, so the message is hashed to the curve
//! only once. And both pairings of a check share one Miller loop.

use std::collections::VecDeque;
use std::sync::{Mutex, PoisonError};

use blst::{blst_fp12, blst_p2, blst_p2_affine, min_pk};

const VOTE_SUITE: &[u8] = b"BLS_SIG_BLS12381G2_XMD:SHA-256_SSWU_RO_POP_";

/// Both votes of every height in the longest usual pipeline.
const REMEMBERED_MESSAGES: usize = 64;

/// The latest messages with their points, newest first.
static HASHED: Mutex<VecDeque<(Vec<u8>, blst_p2)>> = Mutex::new(VecDeque::new());

fn hash_to_curve(message: &[u8]) -> blst_p2 {
    let hashed = || HASHED.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some((_, point)) = hashed().iter().find(|(known, _)| known == message) {
        return *point;
    }
    let (mut point, suite) = (blst_p2::default(), VOTE_SUITE);
    // SAFETY: each pointer comes with its slice's length, and the null one with a length of zero.
    unsafe {
        let (bytes, none) = (message.as_ptr(), std::ptr::null());
        blst::blst_hash_to_g2(
            &mut point,
            bytes,
            message.len(),
            suite.as_ptr(),
            suite.len(),
            none,
            0,
        );
    }
    let mut hashed = hashed();
    hashed.truncate(REMEMBERED_MESSAGES - 1);
    hashed.push_front((message.into(), point));
    point
}

pub fn sign(secret: &min_pk::SecretKey, message: &[u8]) -> min_pk::Signature {
    let (point, mut signature) = (hash_to_curve(message), blst_p2_affine::default());
    let scalar: &blst::blst_scalar = secret.into();
    // SAFETY: the first output is optional, and the other pointers are references.
    unsafe { blst::blst_sign_pk2_in_g1(std::ptr::null_mut(), &mut signature, &point, scalar) };
    signature.into()
}

/// `key` is a sum of validated keys. `signature` may be any point of the curve.
pub fn verify(key: min_pk::PublicKey, message: &[u8], signature: min_pk::Signature) -> bool {
    let key = key.into();
    // SAFETY: the pointer is a reference.
    if unsafe { blst::blst_p1_affine_is_inf(&key) } || signature.validate(true).is_err() {
        return false;
    }
    let point = min_pk::AggregateSignature::from(hash_to_curve(message)).to_signature();
    // SAFETY: it is a constant of the library.
    let minus_generator = unsafe { blst::BLS12_381_NEG_G1 };
    let product =
        blst_fp12::miller_loop_n(&[point.into(), signature.into()], &[key, minus_generator]);
    // The default is one.
    product.final_exp() == blst_fp12::default()
}

#[cfg(test)]
mod tests {
    use blst::BLST_ERROR;

    use super::*;

    fn secret(seed: u8) -> min_pk::SecretKey {
        min_pk::SecretKey::key_gen(&[seed; 32], &[]).unwrap()
    }

    #[test]
    fn signatures_are_those_of_blst_whether_or_not_the_message_is_remembered() {
        let (secret, count) = (secret(1), REMEMBERED_MESSAGES + 2);
        for length in (0..count).chain([count - 1, 0]) {
            let message = vec![7; length];
            assert_eq!(sign(&secret, &message), secret.sign(&message, VOTE_SUITE, &[]));
        }
    }

    #[test]
    fn verdicts_are_those_of_blst_for_points_at_infinity_and_outside_the_subgroup() {
        let outside_the_subgroup = (0..=u8::MAX).find_map(|x| {
            let mut bytes = [0; 96];
            (bytes[0], bytes[95]) = (0x80, x);
            min_pk::Signature::uncompress(&bytes).ok().filter(|it| !it.subgroup_check())
        });
        let signatures = [
            sign(&secret(1), b"m"),
            sign(&secret(1), b"n"),
            sign(&secret(2), b"m"),
            blst_p2_affine::default().into(),
            outside_the_subgroup.unwrap(),
        ];
        let mut valid = 0;
        for key in [secret(1).sk_to_pk(), min_pk::PublicKey::default()] {
            for signature in signatures {
                let by_blst = signature.verify(true, b"m", VOTE_SUITE, &[], &key, false);
                assert_eq!(verify(key, b"m", signature), by_blst == BLST_ERROR::BLST_SUCCESS);
                valid += usize::from(verify(key, b"m", signature));
            }
        }
        assert_eq!(valid, 1);
    }
}
