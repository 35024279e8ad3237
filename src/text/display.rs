//! Showing text that came from a file, a peer or a client.

use std::fmt::Display;
use std::time::{Duration, SystemTime};

/// Letters and marks that are printable to Unicode, but that fonts draw as nothing.
const BLANKS: [char; 6] = ['\u{34f}', '\u{115f}', '\u{1160}', '\u{2800}', '\u{3164}', '\u{ffa0}'];

/// Whether a terminal would obey `c`, or a reader could not see it.
pub fn is_hidden(c: char) -> bool {
    if c.is_ascii() {
        return c.is_ascii_control();
    }
    // The standard library knows what is printable. After a letter, it lets accents pass.
    BLANKS.contains(&c) || String::from_iter(['a', c]).escape_debug().nth(1) == Some('\\')
}

/// `text` on one line, with each hidden character spelt out, as in `\u{1b}`.
pub fn visible(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if is_hidden(c) { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    shown
}

/// Like [`visible`], but line ends and tabs stay.
#[cfg(feature = "cli")]
pub fn visible_lines(text: &str) -> String {
    let line = |line: &str| line.split('\t').map(visible).collect::<Vec<_>>().join("\t");
    text.split('\n').map(line).collect::<Vec<_>>().join("\n")
}

/// Any time that a file or a peer may give, in milliseconds since the Unix epoch.
pub fn rfc3339(unix_ms: u64) -> impl Display {
    /// The end of the year 9999, past which RFC 3339 has no spelling.
    const LAST_MS: u64 = 253_402_300_799_999;
    let since = Duration::from_millis(unix_ms.min(LAST_MS));
    humantime::format_rfc3339_millis(SystemTime::UNIX_EPOCH + since)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_and_invisible_characters_are_spelt_out_and_all_scripts_pass() {
        assert_eq!(
            visible("\x1b[2Ja\u{200b}\u{202e}\u{9b}\n"),
            r"\u{1b}[2Ja\u{200b}\u{202e}\u{9b}\n"
        );
        assert_eq!(visible("\u{3164}"), r"\u{3164}");
        let plain = "Zu\u{308}rich \"東京\" \\ नमस्ते 🎉";
        assert_eq!(visible(plain), plain);
    }
}
