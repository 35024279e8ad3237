//! CometBFT's query language: conditions on an event's attributes, joined by `AND`.

use std::cmp::Ordering;
use std::ops::RangeInclusive;
use std::time::SystemTime;

use crate::text::parse_time;

const MAX_QUERY_BYTES: usize = 512;

#[derive(Clone, Debug, PartialEq)]
pub struct Query {
    text: String,
    conditions: Vec<(String, Test)>,
}

#[derive(Clone, Debug, PartialEq)]
enum Test {
    Exists,
    Contains(String),
    Is(String),
    /// Passes if the attribute stands in one of these orders to the operand.
    Compares(&'static [Ordering], Operand),
}

#[derive(Clone, Debug, PartialEq)]
enum Operand {
    Number(Decimal),
    Date(SystemTime),
    Time(SystemTime),
}

/// A decimal of any size, since token amounts outgrow every machine type.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Decimal {
    negative: bool,
    whole: String,
    fraction: String,
}

impl Query {
    pub fn parse(text: String) -> Result<Self, String> {
        if text.len() > MAX_QUERY_BYTES {
            return Err(format!("it is over {MAX_QUERY_BYTES} bytes"));
        }
        let mut scanner = Scanner(&text);
        let conditions = scanner.conditions().map_err(|wanted| {
            format!("offset {}: wanted {wanted}", text.len() - scanner.0.len())
        })?;
        Ok(Self { text, conditions })
    }

    /// As the client wrote it. Clients tell their subscriptions apart by it.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Each condition must hold for some value of its key.
    pub fn matches<'a, I: Iterator<Item = &'a str>>(&self, values: impl Fn(&str) -> I) -> bool {
        self.conditions.iter().all(|(key, test)| values(key).any(|value| test.passes(value)))
    }

    /// Whether the conditions on `key` allow it to be `value`.
    pub fn allows(&self, key: &str, value: &str) -> bool {
        self.tests_of(key).all(|test| test.passes(value))
    }

    /// The value that `key` must equal, if there is such a condition.
    pub fn required(&self, key: &str) -> Option<&str> {
        self.tests_of(key).find_map(|test| match test {
            Test::Is(text) => Some(text.as_str()),
            Test::Compares([Ordering::Equal], Operand::Number(number)) => Some(&number.whole),
            _ => None,
        })
    }

    /// The conditions that ask for an exact text, each as its key and that text.
    pub fn equalities(&self) -> impl Iterator<Item = (&str, &str)> {
        self.conditions.iter().filter_map(|(key, test)| match test {
            Test::Is(text) => Some((key.as_str(), text.as_str())),
            _ => None,
        })
    }

    /// The keys of the other conditions.
    pub fn inexact_keys(&self) -> impl Iterator<Item = &str> {
        let inexact = self.conditions.iter().filter(|(_, test)| !matches!(test, Test::Is(_)));
        inexact.map(|(key, _)| key.as_str())
    }

    /// The part of `whole` that the comparisons on `key` leave, or `None` if its conditions are not
    /// all of that kind. The range may be empty.
    pub fn range_of(&self, key: &str, whole: RangeInclusive<u64>) -> Option<RangeInclusive<u64>> {
        let (mut first, mut last) = (i128::from(*whole.start()), i128::from(*whole.end()));
        for test in self.tests_of(key) {
            let bound = match test {
                Test::Exists => continue,
                Test::Is(text) => i128::from(text.parse::<u64>().ok()?),
                Test::Compares(_, Operand::Number(number)) => number.floor(),
                _ => return None,
            };
            // The test changes its answer only next to the bound.
            let passes = |at: i128| test.passes(&at.to_string());
            let near = || (bound - 1..=bound + 1).filter(|at| passes(*at));
            let (Some(lowest), Some(highest)) = (near().min(), near().max()) else {
                return Some(RangeInclusive::new(1, 0));
            };
            first = if passes(bound - 2) { first } else { first.max(lowest) };
            last = if passes(bound + 2) { last } else { last.min(highest) };
        }
        Some(if first <= last { first as u64..=last as u64 } else { RangeInclusive::new(1, 0) })
    }

    fn tests_of(&self, key: &str) -> impl Iterator<Item = &Test> {
        self.conditions.iter().filter(move |(name, _)| name == key).map(|(_, test)| test)
    }
}

impl Test {
    fn passes(&self, value: &str) -> bool {
        match self {
            Self::Exists => true,
            Self::Contains(text) => value.contains(text),
            Self::Is(text) => value == text,
            Self::Compares(orders, operand) => {
                let order = match operand {
                    Operand::Number(number) => {
                        Decimal::leading(value).map(|(it, _)| it.compare(number))
                    }
                    Operand::Date(operand) => date(value).map(|it| it.cmp(operand)),
                    Operand::Time(operand) => parse_time(value).map(|it| it.cmp(operand)),
                };
                order.is_some_and(|order| orders.contains(&order))
            }
        }
    }
}

impl Decimal {
    /// The number at the start of `text`, and what follows it, such as the unit of `100stake`.
    fn leading(text: &str) -> Option<(Self, &str)> {
        let unsigned = text.strip_prefix('-');
        let (whole, rest) = split_where(unsigned.unwrap_or(text), |c| !c.is_ascii_digit());
        let (fraction, rest) = rest
            .strip_prefix('.')
            .map_or(("", rest), |rest| split_where(rest, |c| !c.is_ascii_digit()));
        if whole.is_empty() {
            return None;
        }
        let (whole, fraction) = (whole.trim_start_matches('0'), fraction.trim_end_matches('0'));
        let negative = unsigned.is_some() && !(whole.is_empty() && fraction.is_empty());
        Some((Self { negative, whole: whole.into(), fraction: fraction.into() }, rest))
    }

    /// Whatever is further from zero than any height counts as just outside their range.
    fn floor(&self) -> i128 {
        match format!("0{}", self.whole).parse::<u64>() {
            _ if self.negative => -1,
            whole => whole.map_or(i128::from(u64::MAX), i128::from),
        }
    }

    fn compare(&self, other: &Self) -> Ordering {
        let size = (self.whole.len(), &self.whole, &self.fraction).cmp(&(
            other.whole.len(),
            &other.whole,
            &other.fraction,
        ));
        other.negative.cmp(&self.negative).then(if self.negative { size.reverse() } else { size })
    }
}

fn date(text: &str) -> Option<SystemTime> {
    parse_time(&format!("{text}T00:00:00Z"))
}

fn split_where(text: &str, ends: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(ends).unwrap_or(text.len()))
}

/// The text that is still to be read. An error names what was wanted there.
struct Scanner<'a>(&'a str);

impl<'a> Scanner<'a> {
    fn conditions(&mut self) -> Result<Vec<(String, Test)>, &'static str> {
        let mut conditions = Vec::new();
        loop {
            let key = self.word();
            if key.is_empty() {
                return Err("an attribute, such as tm.event");
            }
            conditions.push((key.to_owned(), self.test()?));
            if !self.eats("AND") {
                return if self.0.is_empty() { Ok(conditions) } else { Err("AND or the end") };
            }
        }
    }

    fn test(&mut self) -> Result<Test, &'static str> {
        use Ordering::{Equal, Greater, Less};
        const OPERATORS: [(&str, &[Ordering]); 5] = [
            ("<=", &[Less, Equal]),
            (">=", &[Greater, Equal]),
            ("<", &[Less]),
            (">", &[Greater]),
            ("=", &[Equal]),
        ];
        if self.eats("EXISTS") {
            return Ok(Test::Exists);
        }
        if self.eats("CONTAINS") {
            return self.quoted().map(Test::Contains).ok_or("text in single quotes");
        }
        let operator = OPERATORS.into_iter().find(|(operator, _)| self.eats(operator));
        let (_, orders) = operator.ok_or("=, <, <=, >, >=, CONTAINS or EXISTS")?;
        if orders == [Equal]
            && let Some(text) = self.quoted()
        {
            return Ok(Test::Is(text));
        }
        self.operand().map(|operand| Test::Compares(orders, operand))
    }

    fn operand(&mut self) -> Result<Operand, &'static str> {
        if self.eats("DATE") {
            return date(self.word()).map(Operand::Date).ok_or("a date such as 2026-01-31");
        }
        if self.eats("TIME") {
            return parse_time(self.word())
                .map(Operand::Time)
                .ok_or("a time such as 2026-01-31T12:00:00Z");
        }
        let wanted = "a number, DATE or TIME, or after = text in single quotes";
        let (number, rest) = Decimal::leading(self.0).ok_or(wanted)?;
        self.0 = rest;
        Ok(Operand::Number(number))
    }

    fn eats(&mut self, token: &str) -> bool {
        self.0 = self.0.trim_start();
        self.0.strip_prefix(token).map(|rest| self.0 = rest).is_some()
    }

    fn word(&mut self) -> &'a str {
        let word;
        (word, self.0) =
            split_where(self.0.trim_start(), |c| c.is_whitespace() || "()\\\"'=<>".contains(c));
        word
    }

    fn quoted(&mut self) -> Option<String> {
        let (text, rest) = self.0.trim_start().strip_prefix('\'')?.split_once('\'')?;
        self.0 = rest;
        Some(text.to_owned())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matches(query: &str) -> bool {
        let attributes = [
            ("tm.event", "Tx"),
            ("tx.height", "12"),
            ("pay.to", "ann AND bo"),
            ("pay.to", "cy"),
            ("pay.amount", "100000000000000000000000000000000000000001stake"),
            ("pay.rate", "-0.50"),
            ("pay.day", "2026-03-01"),
            ("pay.at", "2026-03-01T12:00:00+02:00"),
        ];
        Query::parse(query.into()).unwrap().matches(|key| {
            let values = attributes.iter().filter(|(name, _)| *name == key);
            values.map(|(_, value)| *value).collect::<Vec<_>>().into_iter()
        })
    }

    #[test]
    fn every_condition_must_hold_for_some_value() {
        for query in [
            "tm.event='Tx'",
            " tm.event = 'Tx' AND pay.to = 'cy' AND pay.to='ann AND bo' ",
            "tx.height=12 AND tx.height>9 AND tx.height <= 12.0 AND tx.height < 100",
            "pay.to CONTAINS 'nn' AND pay.rate EXISTS",
            "pay.amount > 100000000000000000000000000000000000000000",
            "pay.rate < -0.4 AND pay.rate > -1 AND pay.rate = -0.5 AND pay.rate < 0",
            "pay.day > DATE 2026-02-28 AND pay.at = TIME 2026-03-01T10:00:00Z",
        ] {
            assert!(matches(query), "{query}");
        }
        for query in
            ["tm.event='tx'", "tm.event='Tx' AND tx.height>12", "pay.from EXISTS", "pay.to > 0"]
        {
            assert!(!matches(query), "{query}");
        }
    }

    #[test]
    fn the_range_of_a_key_is_exactly_what_its_comparisons_allow() {
        let operands = ["0", "1", "4", "4.5", "9", "-0.5", "-7", "99999999999999999999999"];
        let tests =
            ["<", "<=", "=", ">=", ">"].map(|order| operands.map(|it| format!("h {order} {it}")));
        for test in tests.as_flattened().iter().map(String::as_str).chain(["h = '4'", "h EXISTS"]) {
            let query = Query::parse(format!("{test} AND h < 8")).unwrap();
            let allowed = (1..=9).filter(|it| query.allows("h", &it.to_string()));
            assert!(query.range_of("h", 1..=9).unwrap().eq(allowed), "{test}");
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_place() {
        let complaint = |text: &str| Query::parse(text.into()).unwrap_err();
        assert!(complaint("").starts_with("offset 0: wanted an attribute"));
        assert!(complaint("tm.event = Tx").starts_with("offset 11: wanted a number"));
        assert_eq!(complaint("a='b' OR c='d'"), "offset 6: wanted AND or the end");
        assert!(complaint(&"a".repeat(513)).contains("512 bytes"));
    }
}
