//! Decoding the text files that users write, however their editor or spreadsheet saved them.
//!
//! An encoding that the bytes reveal is followed. A legacy code page is refused, not guessed.

mod display;
pub mod json;
mod size;
#[cfg(feature = "cli")]
pub mod stream;
mod time;

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

#[cfg(feature = "cli")]
pub use display::{is_hidden, visible_lines};
pub use display::{rfc3339, visible};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
pub use size::parse_size;
pub use time::parse_time;

/// How much of a file's start is enough to tell its encoding.
const SNIFFED_BYTES: usize = 8;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TextError {
    #[error("line {line} is not valid {encoding}; save the file as UTF-8")]
    Malformed { line: usize, encoding: &'static str },
    #[error("it is in UTF-32; save the file as UTF-8")]
    Utf32,
    #[error(
        "line {line} holds a zero byte, so this is not plain text; save the file as UTF-8 text"
    )]
    Binary { line: usize },
}

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("cannot read {}: {cause}", path.display())]
    Io { path: PathBuf, cause: io::Error },
    #[error("{} is over the limit of {max_bytes} bytes; check that it is the right file", path.display())]
    TooLarge { path: PathBuf, max_bytes: u64 },
    #[error("cannot read {}: {cause}", path.display())]
    Text { path: PathBuf, cause: TextError },
}

/// The encoding of a file that starts with `head`, and the length of its byte-order mark.
fn sniff(head: &[u8]) -> Result<(&'static Encoding, usize), TextError> {
    if head.starts_with(&[0xff, 0xfe, 0, 0]) || head.starts_with(&[0, 0, 0xfe, 0xff]) {
        return Err(TextError::Utf32);
    }
    // Without a mark, UTF-16 shows by the zero halves of its leading ASCII characters.
    let is_ascii_at = |half: usize| {
        let mut units = head.chunks_exact(2).take(SNIFFED_BYTES / 2);
        head.len() >= 4
            && units.all(|unit| unit[1 - half] == 0 && (b'\t'..=b'~').contains(&unit[half]))
    };
    Ok(match Encoding::for_bom(head) {
        Some(marked) => marked,
        None if is_ascii_at(0) => (UTF_16LE, 0),
        None if is_ascii_at(1) => (UTF_16BE, 0),
        None => (UTF_8, 0),
    })
}

/// The text in `bytes`, with no byte-order mark and with every line ending in `\n` alone.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, TextError> {
    let (encoding, mark_bytes) = sniff(bytes)?;
    let (mut text, malformed) = encoding.decode_without_bom_handling(&bytes[mark_bytes..]);
    if text.contains('\r') {
        text = Cow::Owned(text.replace("\r\n", "\n").replace('\r', "\n"));
    }
    let line_of = |wanted: char| text.lines().position(|line| line.contains(wanted));
    if let Some(line) = line_of('\0') {
        return Err(TextError::Binary { line: line + 1 });
    }
    if malformed {
        let line = line_of(char::REPLACEMENT_CHARACTER).unwrap_or(0) + 1;
        return Err(TextError::Malformed { line, encoding: encoding.name() });
    }
    Ok(text)
}

/// Reads and [`decode`]s a file of at most `max_bytes`.
pub fn read(path: &Path, max_bytes: u64) -> Result<String, ReadError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(max_bytes.saturating_add(1)).read_to_end(&mut bytes))
        .map_err(|cause| ReadError::Io { path: path.into(), cause })?;
    if bytes.len() as u64 > max_bytes {
        return Err(ReadError::TooLarge { path: path.into(), max_bytes });
    }
    decode(&bytes)
        .map(Cow::into_owned)
        .map_err(|cause| ReadError::Text { path: path.into(), cause })
}

#[cfg(test)]
mod tests {
    use super::stream::utf8_reader;
    use super::*;

    fn saved_forms(text: &str) -> Vec<Vec<u8>> {
        let forms = [text.to_owned(), format!("\u{feff}{text}")].map(|text| {
            let wide = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
            [text.clone().into_bytes(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)]
        });
        forms.concat()
    }

    #[test]
    fn every_saved_form_reads_like_the_clean_one() {
        for bytes in saved_forms("name=Zürich 🎉\r\nb\rc\n") {
            assert_eq!(decode(&bytes).unwrap(), "name=Zürich 🎉\nb\nc\n");
        }
    }

    #[test]
    fn a_stream_is_transcoded_across_its_buffers() {
        let text = "name=Zürich 🎉\r\n".repeat(20_000);
        for bytes in saved_forms(&text) {
            assert!(io::read_to_string(utf8_reader(&bytes[..]).unwrap()).unwrap() == text);
        }
        let cut = utf8_reader(&b"\xff\xfea\0\n\0b"[..]).unwrap();
        assert!(io::read_to_string(cut).unwrap_err().to_string().starts_with("line 2 is not"));
    }

    #[test]
    fn what_cannot_be_told_is_refused_with_its_line() {
        assert_eq!(
            decode(b"a\nZ\xfcrich"),
            Err(TextError::Malformed { line: 2, encoding: "UTF-8" })
        );
        assert_eq!(decode(b"PK\x03\x04\0\0"), Err(TextError::Binary { line: 1 }));
        assert_eq!(decode(b"\xff\xfe\0\0a\0\0\0"), Err(TextError::Utf32));
    }

    #[test]
    fn an_endless_file_is_refused_at_the_limit() {
        assert!(matches!(read(Path::new("/dev/zero"), 100), Err(ReadError::TooLarge { .. })));
    }
}
