//! Decoding input that is too long to hold in memory.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs::{Decoder, DecoderResult, UTF_8};

use super::{SNIFFED_BYTES, TextError, sniff};

const BUFFER_BYTES: usize = 64 * 1024;

/// For input of any length: drops a byte-order mark and turns UTF-16 into UTF-8. All other bytes
/// pass as they are, line ends included.
pub fn utf8_reader<'a>(
    mut input: impl Read + Send + 'a,
) -> io::Result<Box<dyn BufRead + Send + 'a>> {
    let mut head = Vec::new();
    // A short first line of UTF-8 must not wait for a second.
    let is_a_line = |head: &[u8]| head.len() > 1 && head.ends_with(b"\n") && !head.contains(&0);
    while head.len() < SNIFFED_BYTES
        && !is_a_line(&head)
        && input.by_ref().take(1).read_to_end(&mut head)? > 0
    {}
    let (encoding, mark_bytes) = sniff(&head).map_err(invalid_data)?;
    let input = BufReader::with_capacity(
        BUFFER_BYTES,
        Cursor::new(head.split_off(mark_bytes)).chain(input),
    );
    if encoding == UTF_8 {
        return Ok(Box::new(input));
    }
    let decoder = Some(encoding.new_decoder_without_bom_handling());
    Ok(Box::new(Transcoder { input, decoder, decoded: Cursor::default(), line: 1 }))
}

fn invalid_data(error: TextError) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, error)
}

struct Transcoder<R> {
    input: R,
    /// `None` once the input has ended.
    decoder: Option<Decoder>,
    decoded: Cursor<Vec<u8>>,
    line: usize,
}

impl<R: BufRead> BufRead for Transcoder<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.decoded.fill_buf()?.is_empty()
            && let Some(decoder) = &mut self.decoder
        {
            let (input, encoding) = (self.input.fill_buf()?, decoder.encoding().name());
            let (mut text, last) = (String::with_capacity(BUFFER_BYTES), input.is_empty());
            let (result, read) =
                decoder.decode_to_string_without_replacement(input, &mut text, last);
            self.input.consume(read);
            self.line += text.matches('\n').count();
            let malformed = matches!(result, DecoderResult::Malformed(..));
            self.decoder.take_if(|_| last || malformed);
            if malformed {
                return Err(invalid_data(TextError::Malformed { line: self.line, encoding }));
            }
            self.decoded = Cursor::new(text.into_bytes());
        }
        self.decoded.fill_buf()
    }

    fn consume(&mut self, bytes: usize) {
        self.decoded.consume(bytes);
    }
}

impl<R: BufRead> Read for Transcoder<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let read = self.fill_buf()?.read(out)?;
        self.consume(read);
        Ok(read)
    }
}
