//! The cells of a table of round trips.

use crate::chain::Link;

/// What people write where there is no figure.
const BLANKS: [&str; 7] = ["", "-", "--", "–", "—", "n/a", "x"];

pub(super) fn is_blank(cell: &str) -> bool {
    BLANKS.iter().any(|blank| cell.eq_ignore_ascii_case(blank))
}

pub(super) fn is_figure(cell: &str) -> bool {
    digits(cell).replace(',', "").parse::<f64>().is_ok()
}

/// Which marks a table is seen to use before decimals. `1,200` alone shows neither.
#[derive(Clone, Copy)]
pub(super) struct Notation {
    point: bool,
    comma: bool,
    /// Spreadsheets put them between cells where a point parts the thousands.
    semicolons: bool,
}

fn digits(cell: &str) -> &str {
    cell.strip_suffix("ms").unwrap_or(cell).trim()
}

/// Whether `mark` could part the thousands of a round trip, which is at most ten seconds.
fn may_group(number: &str, mark: char) -> bool {
    number.split_once(mark).is_some_and(|(thousands, rest)| {
        let units = rest.split(['.', ',']).next().unwrap_or_default();
        matches!(thousands.as_bytes(), [b'1'..=b'9'])
            && units.len() == 3
            && units.bytes().all(|byte| byte.is_ascii_digit())
    })
}

impl Notation {
    pub fn of<'a>(cells: impl Iterator<Item = &'a str>, delimiter: u8) -> Self {
        let unknown = Self { point: false, comma: false, semicolons: delimiter == b';' };
        cells.map(digits).fold(unknown, |seen, number| {
            let is_decimal = |mark| number.contains(mark) && !may_group(number, mark);
            Self {
                point: seen.point || is_decimal('.'),
                comma: seen.comma || is_decimal(','),
                ..seen
            }
        })
    }

    /// `None` for a blank.
    pub fn micros(self, cell: &str) -> Result<Option<u32>, String> {
        if is_blank(cell) {
            return Ok(None);
        }
        let (number, max_ms) = (digits(cell), Link::MAX_RTT_US / 1000);
        let (by_comma, by_point) = (may_group(number, ','), may_group(number, '.'));
        let plain = if by_comma && self.point && !self.comma {
            number.replace(',', "")
        } else if by_point && number.contains(',') {
            number.replace('.', "").replace(',', ".")
        } else if (by_comma && self.point == self.comma)
            || (by_point && !self.point && (self.comma || self.semicolons))
        {
            let (whole, short) = (number.replace(['.', ','], ""), number.replace(',', "."));
            return Err(format!(
                "{cell:.40?} may mean {whole:.40} ms or {short:.40} ms; write {whole:.40} or {short:.40}0"
            ));
        } else {
            number.replace(',', ".")
        };
        match plain.parse::<f64>() {
            Ok(ms) if (0.0..=f64::from(max_ms)).contains(&ms) => {
                Ok(Some((ms * 1000.0).round() as u32))
            }
            _ => Err(format!(
                "{cell:.40?} is no round trip; write milliseconds from 0 to {max_ms}, as in 12.5"
            )),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mark_before_three_digits_goes_by_the_other_cells_or_is_refused() {
        let read =
            |cell, other| Notation::of([cell, other].into_iter(), b',').micros(cell).ok().flatten();
        assert_eq!(read("1,200", "80"), None);
        assert_eq!(read("1,200", "80.5"), Some(1_200_000));
        assert_eq!(read("1,200", "80,5"), Some(1200));
        assert_eq!(read("5,506", "15,068"), Some(5506));
        assert_eq!(read("1,200.5", "80"), Some(1_200_500));
        assert_eq!(read("1.200,5", "80"), Some(1_200_500));
        assert_eq!(read("1.200", "80"), Some(1200));
        assert_eq!(read("1.200", "80,5"), None);
        assert!(Notation::of(["1.200", "80"].into_iter(), b';').micros("1.200").is_err());
    }
}
