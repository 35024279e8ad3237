//! Reading a stream of any length as bulk submissions, one transaction to a line.

use std::io::{self, BufRead};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use crate::node::rpc::bulk::append_tx;

/// No chain takes a longer transaction, so no longer line is kept in memory.
pub const MAX_LINE_BYTES: usize = 4_000_000;

const PAGE_BYTES: usize = 1_000_000;
const PAGE_LINES: usize = 20_000;

/// Some lines, as the body of a submission.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Page {
    pub body: Vec<u8>,
    /// Each transaction's line, from 1.
    pub lines: Vec<u64>,
    /// Where each starts in the body.
    starts: Vec<usize>,
    /// These lines were sent before, and may have committed unseen.
    pub resent: bool,
}

impl Page {
    fn push(&mut self, line: u64, tx: &[u8]) {
        self.lines.push(line);
        self.starts.push(self.body.len());
        append_tx(&mut self.body, tx);
    }

    pub fn for_resending(self) -> Self {
        Self { resent: true, ..self }
    }

    /// A page of the transactions at these places, each of which must be in this one.
    pub fn select(&self, places: impl Iterator<Item = usize>) -> Self {
        let mut page = Self { resent: self.resent, ..Self::default() };
        for place in places {
            let end = self.starts.get(place + 1).copied().unwrap_or(self.body.len());
            page.lines.push(self.lines[place]);
            page.starts.push(page.body.len());
            page.body.extend_from_slice(&self.body[self.starts[place]..end]);
        }
        page
    }
}

/// What has been read since the last look.
#[derive(Debug, Default)]
pub struct Intake {
    pub page: Page,
    /// The lines over [`MAX_LINE_BYTES`].
    pub overlong: Vec<u64>,
    /// The first line that is not UTF-8.
    pub not_utf8: Option<u64>,
    pub end: Option<io::Result<()>>,
}

impl Intake {
    fn is_ready(&self) -> bool {
        self.page.body.len() >= PAGE_BYTES
            || self.page.lines.len() + self.overlong.len() >= PAGE_LINES
            || self.end.is_some()
    }
}

/// Reads on its own thread, so that the lines of a slow pipe go out without waiting for more.
pub struct Reader(Arc<(Mutex<Intake>, Condvar)>);

impl Reader {
    pub fn spawn<R: BufRead>(open: impl FnOnce() -> io::Result<R> + Send + 'static) -> Self {
        let shared = Arc::new((Mutex::new(Intake::default()), Condvar::new()));
        let reader = Self(Arc::clone(&shared));
        thread::spawn(move || {
            let add = |change: &mut dyn FnMut(&mut Intake)| {
                let (intake, changed) = &*shared;
                let intake = intake.lock().and_then(|i| changed.wait_while(i, |i| i.is_ready()));
                let mut intake = intake.unwrap_or_else(PoisonError::into_inner);
                change(&mut intake);
                if intake.is_ready() {
                    changed.notify_all();
                }
            };
            let mut end = Some(open().and_then(|input| {
                split_lines(input, |line, text| {
                    let not_utf8 = text.and_then(|tx| str::from_utf8(tx).err()).map(|_| line);
                    add(&mut |intake| match text {
                        Some(tx) => {
                            intake.page.push(line, tx);
                            intake.not_utf8 = intake.not_utf8.or(not_utf8);
                        }
                        None => intake.overlong.push(line),
                    });
                })
            }));
            add(&mut |intake| intake.end = end.take());
        });
        reader
    }

    /// A full page, or what there is after `wait`.
    pub fn take(&self, wait: Duration) -> Intake {
        let (intake, changed) = &*self.0;
        let intake = intake.lock().unwrap_or_else(PoisonError::into_inner);
        let waited = changed.wait_timeout_while(intake, wait, |intake| !intake.is_ready());
        changed.notify_all();
        std::mem::take(&mut waited.unwrap_or_else(PoisonError::into_inner).0)
    }
}

/// Calls `found` with each line that is not blank, or with `None` for one that is too long.
/// Lines end in LF, CRLF or CR.
fn split_lines(
    mut input: impl BufRead,
    mut found: impl FnMut(u64, Option<&[u8]>),
) -> io::Result<()> {
    let (mut line, mut text, mut after_cr) = (1, Vec::new(), false);
    loop {
        let buffer = match input.fill_buf() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            buffer => buffer?,
        };
        if std::mem::take(&mut after_cr) && buffer.first() == Some(&b'\n') {
            input.consume(1);
            continue;
        }
        let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
        let room = MAX_LINE_BYTES + 1 - text.len();
        text.extend_from_slice(&buffer[..end.unwrap_or(buffer.len()).min(room)]);
        if end.is_some() || buffer.is_empty() {
            if text.len() > MAX_LINE_BYTES {
                found(line, None);
            } else if !text.trim_ascii().is_empty() {
                found(line, Some(&text));
            }
            text.clear();
            line += 1;
        }
        after_cr = end.is_some_and(|end| buffer[end] == b'\r');
        match end.map_or(buffer.len(), |end| end + 1) {
            0 => return Ok(()),
            used => input.consume(used),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(input: &[u8], buffer_bytes: usize) -> Vec<(u64, Option<Vec<u8>>)> {
        let mut lines = Vec::new();
        let input = io::BufReader::with_capacity(buffer_bytes, input);
        split_lines(input, |line, text| lines.push((line, text.map(Vec::from)))).unwrap();
        lines
    }

    #[test]
    fn any_line_end_works_and_blank_lines_keep_their_numbers() {
        let expected = [(1, "a=1"), (3, "b=2 "), (5, "c=3")].map(|(n, tx)| (n, Some(tx.into())));
        for buffer_bytes in 1..9 {
            assert_eq!(lines(b"a=1\r\n\r\nb=2 \r \t\nc=3", buffer_bytes), expected);
        }
    }

    #[test]
    fn an_overlong_line_is_skipped_whole() {
        let input = [vec![b'x'; 2 * MAX_LINE_BYTES], b"\nb=2\n".into()].concat();
        assert_eq!(lines(&input, 8192), [(1, None), (2, Some("b=2".into()))]);
    }

    #[test]
    fn a_selection_is_a_submission_of_its_own() {
        let (mut page, mut tail) = (Page::default(), Page::default());
        page.push(1, b"a=1");
        [&mut page, &mut tail].into_iter().for_each(|page| page.push(4, b"bb=22"));
        assert_eq!(page.select(1..2), tail);
    }
}
