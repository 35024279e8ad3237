//! Round-trip times between regions.

use std::collections::HashSet;

use serde::Serialize;

use super::millis::{self, Notation};
use super::table::{self, Row};

const MAX_REGIONS: usize = 2048;
const MAX_NAME_BYTES: usize = 255;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct RttMatrix {
    regions: Vec<String>,
    /// From the row's region to the column's.
    rtt_us: Vec<Vec<u32>>,
}

/// One region's row as the file has it.
#[derive(Clone)]
struct Written {
    line: u64,
    rtt_us: Vec<Option<u32>>,
}

impl RttMatrix {
    /// The paper's ten AWS regions. The figures are the medians of cloudping.co, as published in
    /// commonwarexyz/monorepo in July 2025.
    pub fn aws() -> Self {
        Self::parse(include_str!("aws-rtt-ms.csv")).expect("the built-in table is well formed")
    }

    /// Reads a header of region names, then a row of milliseconds for each region, in any order.
    /// The diagonal may be blank, and either triangle may be blank or zero throughout.
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut rows = table::rows(text)?;
        let labels: HashSet<_> = rows.iter().map(|row| row.cells[0].to_lowercase()).collect();
        table::drop_remarks(&mut rows, |cell| {
            !cell.is_empty() && labels.contains(&cell.to_lowercase())
        });
        // Titles and notes are narrower than the table.
        let names_a_row = |name: &String| rows.iter().any(|row| same_name(&row.cells[0], name));
        let start = rows
            .iter()
            .take(100)
            .position(|row| row.cells.iter().skip(1).take(3).any(names_a_row))
            .ok_or(
                "found no header; expected `region,NAME,NAME,…`, then a row `NAME,MS,MS,…` for each name",
            )?;
        let regions = region_names(&rows[start])?;
        let mut matrix = Self { rtt_us: Vec::new(), regions };
        let body = &rows[start + 1..];
        let notation = Notation::of(
            body.iter().flat_map(|row| &row.cells[1..]).map(String::as_str),
            table::delimiter(text),
        );
        let mut written = vec![None; matrix.regions.len()];
        for row in body
            .iter()
            .filter(|row| row.cells.len() > 1 || matrix.index_of(&row.cells[0]).is_some())
        {
            matrix
                .read_row(row, notation, &mut written)
                .map_err(|error| format!("line {}: {error}", row.line))?;
        }
        let rows = written.into_iter().zip(&matrix.regions);
        let rows = rows
            .map(|(row, name)| row.ok_or_else(|| format!("region {name:?} has no row; add one")));
        matrix.rtt_us = matrix.complete(&rows.collect::<Result<Vec<_>, _>>()?)?;
        Ok(matrix)
    }

    fn read_row(
        &self,
        row: &Row,
        notation: Notation,
        written: &mut [Option<Written>],
    ) -> Result<(), String> {
        let (name, count, found) = (&row.cells[0], self.regions.len(), row.cells.len() - 1);
        let region = self
            .index_of(name)
            .ok_or_else(|| format!("region {name:.80?} is not in the header; give it a column"))?;
        if written[region].is_some() {
            return Err(format!("region {name:?} has a row already; keep one"));
        }
        if found > count {
            return Err(format!("expected {count} round trips, but found {found}"));
        }
        let cells = row.cells[1..].iter().map(|cell| notation.micros(cell));
        let mut rtt_us = cells.collect::<Result<Vec<_>, _>>()?;
        rtt_us.resize(count, None);
        written[region] = Some(Written { line: row.line, rtt_us });
        Ok(())
    }

    /// Mirrors a lone triangle. Any other gap may come of a cell that was left out, and has shifted
    /// those after it, so it is refused.
    fn complete(&self, rows: &[Written]) -> Result<Vec<Vec<u32>>, String> {
        let (count, at) = (rows.len(), |from: usize, to: usize| rows[from].rtt_us[to]);
        let pairs = || (0..count).flat_map(|a| (0..a).map(move |b| (a, b)));
        let has_lower = pairs().any(|(a, b)| at(a, b) > Some(0));
        let has_upper = pairs().any(|(a, b)| at(b, a) > Some(0));
        let cell = |from: usize, to: usize| {
            let is_mirrored = has_lower != has_upper && (from > to) == has_upper;
            let (from, to) = if is_mirrored { (to, from) } else { (from, to) };
            let (line, name) = (rows[from].line, &self.regions[to]);
            match at(from, to) {
                own if from == to => Ok(own.unwrap_or(0)),
                None => Err(format!(
                    "line {line}: the round trip to {name:?} is missing; fill the whole table, or one whole triangle"
                )),
                Some(0) if at(to, from) > Some(0) => Err(format!(
                    "line {line}: the round trip to {name:?} is 0, but that of the way back is not; write both"
                )),
                Some(rtt_us) => Ok(rtt_us),
            }
        };
        // If the last row is short, the gap falls on the diagonal, whichever cell was left out.
        if has_lower && has_upper && at(count - 1, count - 1).is_none() && at(0, 0).is_some() {
            return Err(format!("line {}: expected {count} round trips", rows[count - 1].line));
        }
        (0..count).map(|from| (0..count).map(|to| cell(from, to)).collect()).collect()
    }

    pub fn names(&self) -> &[String] {
        &self.regions
    }

    /// Letter case does not matter.
    pub fn index_of(&self, name: &str) -> Option<usize> {
        self.regions.iter().position(|region| same_name(region, name))
    }

    /// The mean of the two directions' figures.
    pub fn rtt_us(&self, a: usize, b: usize) -> u32 {
        self.rtt_us[a][b].midpoint(self.rtt_us[b][a])
    }
}

fn same_name(a: &str, b: &str) -> bool {
    a.chars().flat_map(char::to_lowercase).eq(b.chars().flat_map(char::to_lowercase))
}

/// The first row of a symmetric table is also its first column, and so looks like a header.
/// Regions that are numbered in order are names all the same.
fn holds_round_trips(cells: &[String]) -> bool {
    let counts_from =
        |first: usize| cells[1..].iter().zip(first..).all(|(cell, at)| cell.parse() == Ok(at));
    let is_numbered = millis::is_blank(&cells[0]) && (counts_from(0) || counts_from(1));
    !is_numbered && cells.iter().all(|cell| millis::is_blank(cell) || millis::is_figure(cell))
}

fn region_names(Row { line, cells }: &Row) -> Result<Vec<String>, String> {
    let names = &cells[1..];
    if holds_round_trips(cells) {
        return Err(format!(
            "line {line}: the rows have no names; start each with its region, under a header `region,NAME,NAME,…`"
        ));
    }
    if names.len() > MAX_REGIONS {
        return Err(format!("line {line}: a table has at most {MAX_REGIONS} regions"));
    }
    for (at, name) in names.iter().enumerate() {
        if name.is_empty() || name.len() > MAX_NAME_BYTES || name.contains(char::is_control) {
            return Err(format!(
                "line {line}: column {} needs a name of 1 to {MAX_NAME_BYTES} bytes, on one line",
                at + 2
            ));
        }
        if names[..at].iter().any(|earlier| same_name(earlier, name)) {
            return Err(format!("line {line}: region {name:?} has two columns; keep one"));
        }
    }
    Ok(names.to_vec())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_built_in_table_has_the_papers_ten_regions() {
        let aws = RttMatrix::aws();
        let [virginia, ireland] =
            ["us-east-1", "EU-WEST-1"].map(|name| aws.index_of(name).unwrap());
        assert_eq!((aws.names().len(), aws.rtt_us(virginia, ireland)), (10, 69_679));
    }

    #[test]
    fn a_spreadsheets_table_reads_like_a_clean_one() {
        let clean = RttMatrix::parse("region,a,b\na,1.5,20\nb,22,2\n").unwrap();
        for saved in [
            "sep=;\nRound trips, in ms;;\n;;\n;a;b\nB;22;2\nA;1,5;20\n\nSource: ping\n",
            "region,a,b,checked\na,1.5,20,yes\nb,22,2,",
            "# note\n\tregion\ta\tb\t\n\ta\t1.5 ms\t20\t\n\tb\t22\t2",
            "\"region\", \"a\", \"b\"\n\"a\",\"1,5\", 20\nb, 22, 2\n",
        ] {
            assert_eq!(RttMatrix::parse(saved).as_ref(), Ok(&clean), "{saved}");
        }
    }

    #[test]
    fn one_triangle_or_a_blank_diagonal_reads_like_the_whole_table() {
        let whole = RttMatrix::parse("r,a,b,c\na,0,80,90\nb,80,0,70\nc,90,70,0").unwrap();
        for saved in [
            "r,a,b,c\na,0,80,90\nb,0,0,70\nc,0,0,0",
            "r,a,b,c\na,,80,90\nb,,,70\nc,,,",
            "r,a,b,c\nc,90,70\na\nb,80",
            "r,a,b,c\na,-,-,-\nb,80,-,-\nc,90,70,-",
            "r,a,b,c\na,–,80,90\nb,80,N/A,70\nc,90,70,",
        ] {
            assert_eq!(RttMatrix::parse(saved).as_ref(), Ok(&whole), "{saved}");
        }
    }

    #[test]
    fn regions_may_go_by_numbers_or_addresses() {
        for [corner, a, b] in
            [["", "0", "1"], ["x", "01", "02"], ["site", "7", "3"], ["", "10.0.0.1", "10.0.0.2"]]
        {
            let text = &format!("{corner},{a},{b}\n{a},0,80\n{b},80,0");
            assert_eq!(RttMatrix::parse(text).unwrap().rtt_us(0, 1), 80_000, "{text}");
        }
    }

    #[test]
    fn a_flaw_is_named_with_its_line() {
        for (text, complaint) in [
            ("", "found no header"),
            ("region,a,b\na,1,2\n", "region \"b\" has no row"),
            ("region,a,b\n\n# c\na,1,2,3\nb,1,2", "line 4: expected 2 round trips"),
            ("region,a,b\na,1,2\nb,1", "line 3: expected 2 round trips"),
            ("r,a,b,c\na,1,2\nb,2,1,4\nc,3,4,1", "line 2: the round trip to \"c\" is missing"),
            ("r,a,b,c\na,1,2,3\nb,0,1,4\nc,3,4,1", "line 3: the round trip to \"a\" is 0"),
            ("r,a,b,c\na,0,2,3\nb,0,4\nc,0", "line 3: the round trip to \"c\" is missing"),
            ("r,a,b\na,1,\"1,200\"\nb,9,1", "line 2: \"1,200\" may mean 1200 ms or 1.200 ms"),
            ("region,a,b\na,1,-2\nb,1,2", "line 2: \"-2\" is no round trip"),
            ("region,a,b\na,1,NaN\nb,1,2", "line 2: \"NaN\" is no round trip"),
            ("region,a,b\na,1,2\na,1,2", "line 3: region \"a\" has a row already"),
            ("region,a,A\na,1,2", "line 1: region \"A\" has two columns"),
            ("a,b,c\n1.5,80,90\n80,2,70\n90,70,1", "line 2: the rows have no names"),
            ("0e0,8e1,9e1\n8e1,0e0,7e1\n9e1,7e1,0e0", "line 1: the rows have no names"),
            ("-,80,90\n80,-,70\n90,70,-", "line 1: the rows have no names"),
            ("region,a\na,1\nc,1", "line 3: region \"c\" is not in the header"),
        ] {
            let error = RttMatrix::parse(text).unwrap_err();
            assert!(error.starts_with(complaint), "{error}");
        }
    }
}
