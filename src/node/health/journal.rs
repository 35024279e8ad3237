//! Which findings are worth a line in the log. It does no IO, and is told the time.
//!
//! A problem is logged when it appears, when its cause changes, and when it is over. While it lasts
//! it is repeated ever more rarely, so one that flaps or lasts for days does not fill the log.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::finding::{Finding, Kind};

/// The first and the longest gap before a line about a new cause, and about the same one.
const NEW_CAUSE: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(60)];
const SAME_CAUSE: [Duration; 2] = [Duration::from_secs(10), Duration::from_secs(600)];

/// A problem that returns within this time is the same episode.
const EPISODE_GAP: Duration = Duration::from_secs(10);

#[derive(Debug, PartialEq, Eq)]
pub enum Line<'a> {
    Found(&'a Finding),
    Over(Kind),
}

struct Episode {
    lines: u32,
    logged_at: Instant,
    seen_at: Instant,
    /// `None` once its end has been logged.
    logged_cause: Option<String>,
}

impl Episode {
    fn is_due(&self, finding: &Finding, now: Instant) -> bool {
        let same = self.logged_cause.as_ref() == Some(&finding.cause);
        let [first, longest] = if same { SAME_CAUSE } else { NEW_CAUSE };
        now - self.logged_at >= (first * (1 << (self.lines - 1).min(10))).min(longest)
    }
}

#[derive(Default)]
pub struct Journal(BTreeMap<Kind, Episode>);

impl Journal {
    pub fn update<'a>(&mut self, findings: &'a [Finding], now: Instant) -> Vec<Line<'a>> {
        let mut lines = Vec::new();
        for (kind, episode) in &mut self.0 {
            if findings.iter().any(|finding| finding.kind == *kind) {
                episode.seen_at = now;
            } else if episode.logged_cause.take().is_some() {
                lines.push(Line::Over(*kind));
            }
        }
        self.0.retain(|_, episode| now - episode.seen_at < EPISODE_GAP);
        for finding in findings {
            let episode = self.0.get(&finding.kind);
            if episode.is_none_or(|episode| episode.is_due(finding, now)) {
                let (count, cause) = (episode.map_or(0, |it| it.lines), finding.cause.clone());
                let episode = Episode {
                    lines: count + 1,
                    logged_at: now,
                    seen_at: now,
                    logged_cause: Some(cause),
                };
                self.0.insert(finding.kind, episode);
                lines.push(Line::Found(finding));
            }
        }
        lines
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds at which a line is written, and whether it is about the end.
    fn logged(seconds: u64, cause_at: impl Fn(u64) -> Option<&'static str>) -> Vec<(u64, bool)> {
        let (mut journal, start, mut all) = (Journal::default(), Instant::now(), Vec::new());
        for second in 0..seconds {
            let finding = cause_at(second).map(|cause| Finding {
                kind: Kind::Stalled,
                message: second.to_string(),
                cause: cause.into(),
                hinders_clients: true,
            });
            let lines = journal.update(finding.as_slice(), start + Duration::from_secs(second));
            all.extend(lines.iter().map(|line| (second, matches!(line, Line::Over(_)))));
        }
        all
    }

    #[test]
    fn a_lasting_problem_is_repeated_ever_more_rarely_and_its_end_is_logged_once() {
        let lines = logged(200, |second| (second < 100).then_some("a"));
        assert_eq!(lines, [(0, false), (10, false), (30, false), (70, false), (100, true)]);
    }

    #[test]
    fn a_new_cause_and_a_new_episode_are_logged_promptly() {
        let causes = |second| match second {
            0..3 => Some("a"),
            3..5 | 20 => Some("b"),
            _ => None,
        };
        assert_eq!(logged(21, causes), [(0, false), (3, false), (5, true), (20, false)]);
    }

    #[test]
    fn a_problem_that_flaps_takes_about_two_lines_a_minute() {
        assert!(logged(3600, |second| second.is_multiple_of(2).then_some("a")).len() < 140);
    }
}
