//! Round-trip times between regions.

use serde::Serialize;

use super::table::{self, Row};
use crate::chain::Link;

const MAX_REGIONS: usize = 2048;
const MAX_NAME_BYTES: usize = 255;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct RttMatrix {
    regions: Vec<String>,
    /// From the row's region to the column's.
    rtt_us: Vec<Vec<u32>>,
}

impl RttMatrix {
    /// The paper's ten AWS regions. The figures are the medians of cloudping.co, as published in
    /// commonwarexyz/monorepo in July 2025.
    pub fn aws() -> Self {
        Self::parse(include_str!("aws-rtt-ms.csv")).expect("the built-in table is well formed")
    }

    /// Reads a header of region names, then a row of milliseconds for each region, in any order.
    pub fn parse(text: &str) -> Result<Self, String> {
        let rows = table::rows(text)?;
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
        let mut matrix = Self { rtt_us: vec![Vec::new(); regions.len()], regions };
        for row in &rows[start + 1..] {
            if row.cells.len() > 1 || matrix.index_of(&row.cells[0]).is_some() {
                matrix.fill(row).map_err(|error| format!("line {}: {error}", row.line))?;
            }
        }
        match matrix.rtt_us.iter().position(Vec::is_empty) {
            Some(region) => Err(format!("region {:?} has no row; add one", matrix.regions[region])),
            None => Ok(matrix),
        }
    }

    fn fill(&mut self, Row { cells, .. }: &Row) -> Result<(), String> {
        let (name, count) = (&cells[0], self.regions.len());
        let region = self
            .index_of(name)
            .ok_or_else(|| format!("region {name:.80?} is not in the header; give it a column"))?;
        if !self.rtt_us[region].is_empty() {
            return Err(format!("region {name:?} has a row already; keep one"));
        }
        if cells.len() != count + 1 {
            return Err(format!("expected {count} round trips, but found {}", cells.len() - 1));
        }
        self.rtt_us[region] =
            cells[1..].iter().map(|cell| micros(cell)).collect::<Result<_, _>>()?;
        Ok(())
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

fn region_names(Row { line, cells }: &Row) -> Result<Vec<String>, String> {
    let names = &cells[1..];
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

/// A comma counts as a decimal mark: no round trip on Earth needs a thousands separator.
fn micros(cell: &str) -> Result<u32, String> {
    let max_ms = Link::MAX_RTT_US / 1000;
    let number = cell.strip_suffix("ms").unwrap_or(cell).trim().replace(',', ".");
    match number.parse::<f64>() {
        Ok(ms) if (0.0..=f64::from(max_ms)).contains(&ms) => Ok((ms * 1000.0).round() as u32),
        _ => Err(format!(
            "{cell:.40?} is no round trip; write milliseconds from 0 to {max_ms}, as in 12.5"
        )),
    }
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
    fn a_flaw_is_named_with_its_line() {
        for (text, complaint) in [
            ("", "found no header"),
            ("region,a,b\na,1,2\n", "region \"b\" has no row"),
            ("region,a,b\n\n# c\na,1\nb,1,2", "line 4: expected 2 round trips"),
            ("region,a,b\na,1,-2\nb,1,2", "line 2: \"-2\" is no round trip"),
            ("region,a,b\na,1,NaN\nb,1,2", "line 2: \"NaN\" is no round trip"),
            ("region,a,b\na,1,2\na,1,2", "line 3: region \"a\" has a row already"),
            ("region,a,A\na,1,2", "line 1: region \"A\" has two columns"),
            ("region,a\na,1\nc,1", "line 3: region \"c\" is not in the header"),
        ] {
            let error = RttMatrix::parse(text).unwrap_err();
            assert!(error.starts_with(complaint), "{error}");
        }
    }
}
