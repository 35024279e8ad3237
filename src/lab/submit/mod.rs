//! Sending a file's lines to a node, and following each to its commit.
//!
//! A node forgets its mempool when it restarts, so lines are kept until they commit, and sent again
//! if the node may have lost them. The chain skips those that had committed after all.

mod lines;
mod report;

use std::collections::{HashMap, VecDeque};
use std::io::{self, BufRead};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use serde_json::Value;

use super::client::printable;
use super::{Client, Progress};
use crate::chain::{BatchId, Height};
use crate::node::rpc::bulk::{FeedBatch, FeedBlock, Receipt, StopKind};
use lines::{MAX_LINE_BYTES, Page, Reader};
use report::Fate;
pub use report::Report;

/// Bounds on what awaits its commit. The count is well within the default window for duplicates.
const MAX_OPEN_BYTES: usize = 32_000_000;
const MAX_OPEN_LINES: usize = 200_000;

const WAIT: Duration = Duration::from_millis(500);
const INPUT_WAIT: Duration = Duration::from_millis(20);
/// A quick restart can pass between two requests unnoticed.
const RESEND_AFTER: Duration = Duration::from_secs(15);

struct Submission<'a> {
    client: &'a Client,
    /// `None` once the input has ended.
    reader: Option<Reader>,
    read_error: Option<io::Error>,
    queued: VecDeque<Page>,
    /// Identical stretches of a file share an id, and may commit as one batch.
    accepted: HashMap<BatchId, Vec<Page>>,
    next_height: Height,
    report: Report,
}

/// Gives up once nothing has committed for `timeout`. What was done is reported even then.
pub fn submit<R: BufRead>(
    client: &Client,
    open: impl FnOnce() -> io::Result<R> + Send + 'static,
    timeout: Duration,
) -> Result<(Report, Result<()>)> {
    let started = Instant::now();
    let mut submission = Submission {
        client,
        next_height: client.feed(None, Duration::ZERO)?.next,
        reader: Some(Reader::spawn(open)),
        read_error: None,
        queued: VecDeque::new(),
        accepted: HashMap::new(),
        report: Report::default(),
    };
    let ending = submission.run(timeout);
    let mut report = submission.report;
    report.elapsed_ms = started.elapsed().as_millis() as u64;
    report.sort();
    Ok((report, ending))
}

impl Submission<'_> {
    fn run(&mut self, timeout: Duration) -> Result<()> {
        let progress = Progress::new(None);
        let (mut advanced_at, mut resent_at) = (Instant::now(), Instant::now());
        while self.reader.is_some() || self.open().next().is_some() {
            let settled = self.report.settled();
            let step = self.step();
            if self.report.settled() > settled || self.open().next().is_none() {
                (advanced_at, resent_at) = (Instant::now(), Instant::now());
            }
            if advanced_at.elapsed() > timeout {
                let cause = anyhow!("check that over two thirds of the validators are running");
                let first = self.open().filter_map(|page| page.lines.first()).min().unwrap_or(&1);
                return Err(step.err().unwrap_or(cause).context(format!(
                    "nothing committed for {}; lines from {first} on may or may not commit",
                    humantime::format_duration(timeout)
                )));
            }
            if step.is_err() || resent_at.elapsed() > RESEND_AFTER {
                self.queue_again();
                resent_at = Instant::now();
                std::thread::sleep(WAIT);
            }
            let waiting: usize = self.open().map(|page| page.lines.len()).sum();
            let trouble =
                step.err().map(|error| format!("; retrying: {error}")).unwrap_or_default();
            progress.update(0, format!("{settled} lines done, {waiting} waiting{trouble}"));
        }
        self.read_error.take().map_or(Ok(()), Err).context("cannot read the rest of the input")
    }

    fn open(&self) -> impl Iterator<Item = &Page> {
        self.queued.iter().chain(self.accepted.values().flatten())
    }

    fn step(&mut self) -> Result<()> {
        let has_room = self.open().map(|page| page.body.len()).sum::<usize>() < MAX_OPEN_BYTES
            && self.open().map(|page| page.lines.len()).sum::<usize>() < MAX_OPEN_LINES;
        if has_room && self.queued.is_empty() {
            self.read();
        }
        if let Some(page) = self.queued.pop_front() {
            match self.client.submit(&page.body, WAIT) {
                Ok(receipt) => self.on_receipt(&page, &receipt)?,
                Err(error) => {
                    self.queued.push_front(page.for_resending());
                    return Err(error);
                }
            }
        }
        let busy = !self.queued.is_empty()
            || self.accepted.is_empty()
            || (has_room && self.reader.is_some());
        let wait = if busy { Duration::ZERO } else { WAIT };
        let feed = self.client.feed(Some(self.next_height), wait)?;
        feed.blocks.iter().for_each(|block| self.on_block(block));
        self.next_height = feed.next;
        Ok(())
    }

    fn read(&mut self) {
        let Some(intake) = self.reader.as_ref().map(|reader| reader.take(INPUT_WAIT)) else {
            return;
        };
        self.report.not_utf8 = self.report.not_utf8.or(intake.not_utf8);
        for line in intake.overlong {
            self.report.reject(line, &format!("the line is over {MAX_LINE_BYTES} bytes"));
        }
        self.queue_first(intake.page);
        if let Some(end) = intake.end {
            (self.reader, self.read_error) = (None, end.err());
        }
    }

    fn queue_first(&mut self, page: Page) {
        if !page.lines.is_empty() {
            self.queued.push_front(page);
        }
    }

    fn queue_again(&mut self) {
        let accepted = self.accepted.drain().flat_map(|(_, pages)| pages);
        self.queued.extend(accepted.map(Page::for_resending));
        self.queued.make_contiguous().sort_by_key(|page| page.lines.first().copied());
    }

    fn on_receipt(&mut self, page: &Page, receipt: &Receipt) -> Result<()> {
        let mut handled = (receipt.handled_txs as usize).min(page.lines.len());
        for batch in &receipt.batches {
            let passed = (batch.first as usize..handled).filter(|i| !receipt.is_rejected(*i));
            let passed = page.select(passed.take(batch.txs as usize));
            self.accepted.entry(batch.id).or_default().push(passed);
        }
        for index in (0..handled).filter(|index| receipt.is_rejected(*index)) {
            let listed =
                receipt.rejections.iter().find(|rejection| rejection.index == index as u64);
            let reason = listed.map_or("it failed the application's check", |listed| &listed.log);
            self.report.reject(page.lines[index], reason);
        }
        let stop = receipt.error.as_ref();
        if let Some(stop) = stop.filter(|stop| stop.kind == StopKind::TooLarge)
            && let Some(line) = page.lines.get(handled)
        {
            self.report.reject(*line, &stop.message);
            handled += 1;
        }
        self.queue_first(page.select(handled..page.lines.len()));
        match stop.filter(|stop| !matches!(stop.kind, StopKind::Full | StopKind::TooLarge)) {
            Some(stop) => bail!("{}: {}", self.client, printable(&stop.message)),
            None => Ok(()),
        }
    }

    fn on_block(&mut self, block: &FeedBlock) {
        let (mut offset, mut results) = (0, None);
        for batch in &block.batches {
            let mut pages = self.accepted.remove(&batch.id).into_iter().flatten();
            if let Some(page) = pages.next() {
                self.report.height = Some(block.height.0);
                if self.count(&page, batch) {
                    let results = results.get_or_insert_with(|| self.results(block.height));
                    self.list_problems(&page, &results["txs_results"], offset);
                }
            }
            pages.for_each(|page| self.count_duplicates(&page));
            offset += batch.executed as usize + batch.duplicate as usize;
        }
    }

    /// Returns whether the block's results must be fetched to tell which lines to list.
    fn count(&mut self, page: &Page, batch: &FeedBatch) -> bool {
        if batch.executed == 0 {
            self.count_duplicates(page);
            return false;
        }
        self.report.committed += u64::from(batch.executed.saturating_sub(batch.failed));
        self.report.failed += u64::from(batch.failed);
        self.report.duplicate += u64::from(batch.duplicate);
        (batch.failed > 0 && self.report.has_room(Fate::Failed))
            || (batch.duplicate > 0 && self.report.has_room(Fate::Duplicate))
    }

    fn count_duplicates(&mut self, page: &Page) {
        self.report.duplicate += page.lines.len() as u64;
        for line in &page.lines {
            self.report.list(*line, Fate::Duplicate, duplicate_reason(page));
        }
    }

    /// Null if the node has dropped them. The counts are then still right, but no lines are listed.
    fn results(&self, height: Height) -> Value {
        self.client.call(&format!("block_results?height={height}")).unwrap_or_default()
    }

    fn list_problems(&mut self, page: &Page, results: &Value, offset: usize) {
        for (line, index) in page.lines.iter().zip(offset..) {
            let result = &results[index];
            match result["code"].as_u64().unwrap_or(0) {
                0 => {}
                _ if result["codespace"] == "duet" => {
                    self.report.list(*line, Fate::Duplicate, duplicate_reason(page));
                }
                code => {
                    let log = result["log"].as_str().unwrap_or_default();
                    self.report.list(*line, Fate::Failed, &format!("code {code} {log}"));
                }
            }
        }
    }
}

fn duplicate_reason(page: &Page) -> &'static str {
    if page.resent {
        "already committed, perhaps by this run before it had to send them again"
    } else {
        "the same bytes were already committed"
    }
}
