//! A frame from a peer either fails to decode, or is the one encoding of its message.

#![no_main]

use duet::internals::Message;

libfuzzer_sys::fuzz_target!(|frame: &[u8]| {
    if let Ok(message) = Message::decode(frame.to_vec().into()) {
        assert_eq!(duet_fuzz::frame(&message), frame);
        assert_eq!(message.frame_bytes(), frame.len());
    }
});
