//! Which region each validator is in.

use serde::Serialize;

use super::RttMatrix;
use super::table::{self, Row};
use crate::chain::MAX_VALIDATORS;

/// Of every 100 Ethereum consensus nodes, by the paper's mapping of Ethernodes' counts to regions.
const ETHEREUM: [(&str, usize); 9] = [
    ("us-east-1", 20),
    ("us-east-2", 10),
    ("us-west-1", 9),
    ("eu-central-1", 30),
    ("eu-west-1", 12),
    ("eu-west-2", 4),
    ("ap-northeast-1", 7),
    ("ap-southeast-1", 6),
    ("ap-southeast-2", 2),
];

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Placement {
    /// Each region in turn.
    Uniform,
    Ethereum,
    /// Each validator's region. For a network of another size, the list gives the proportions.
    Listed(Vec<usize>),
}

impl Placement {
    /// Reads rows of `REGION,COUNT`. Without any counts, each row stands for one validator.
    pub fn parse(text: &str, rtts: &RttMatrix) -> Result<Self, String> {
        let mut rows = table::rows(text)?;
        table::drop_remarks(&mut rows, |_| false);
        let unknown = |row: &Row| {
            let (line, name, known) = (row.line, &row.cells[0], rtts.names().join(", "));
            format!(
                "line {line}: region {name:.80?} is not in the RTT table, which has {known:.400}. \
                 Write REGION,COUNT, and start a title with #"
            )
        };
        let mut regions = Vec::new();
        let counted = rows.iter().any(|row| row.cells.len() > 1);
        for row in &rows {
            let Some(region) = rtts.index_of(&row.cells[0]) else {
                // Skipping a misspelt region would silently change the network.
                let is_heading = if counted {
                    count(row).is_err() || row.cells.len() == 1
                } else {
                    row.cells[0].to_lowercase().starts_with("region")
                };
                if is_heading && regions.is_empty() && !resembles_data(row, rtts) {
                    continue;
                }
                return Err(unknown(row));
            };
            if counted && row.cells.len() == 1 {
                return Err(format!("line {}: the count is missing; write one, or 0", row.line));
            }
            let count = count(row)?;
            if count > MAX_VALIDATORS - regions.len() {
                return Err(format!(
                    "line {}: a network has at most {MAX_VALIDATORS} validators",
                    row.line
                ));
            }
            regions.extend(std::iter::repeat_n(region, count));
        }
        if regions.is_empty() {
            return Err("it places no validator; write rows such as `us-east-1,20`".into());
        }
        Ok(Self::Listed(regions))
    }

    /// Each region's weight, or why the placement does not fit the table.
    pub(super) fn shares(&self, rtts: &RttMatrix) -> Result<Vec<usize>, String> {
        let mut shares = vec![0; rtts.names().len()];
        match self {
            Self::Uniform => shares.fill(1),
            Self::Ethereum => {
                for (name, share) in ETHEREUM {
                    let missing =
                        || format!("the ethereum placement needs region {name} in the RTT table");
                    shares[rtts.index_of(name).ok_or_else(missing)?] = share;
                }
            }
            Self::Listed(regions) => {
                for region in regions {
                    *shares
                        .get_mut(*region)
                        .ok_or("the placement does not fit the RTT table")? += 1;
                }
            }
        }
        Ok(shares)
    }

    pub(super) fn regions(&self, validators: usize, rtts: &RttMatrix) -> Vec<usize> {
        match self {
            Self::Listed(regions) if regions.len() == validators => regions.clone(),
            _ => apportion(validators, &self.shares(rtts).unwrap_or_default()),
        }
    }
}

/// Whether a row above the first valid one may be a mistyped `REGION,COUNT`, and not a title.
fn resembles_data(row: &Row, rtts: &RttMatrix) -> bool {
    let is_gap = |c: char| c.is_whitespace() || ",;:=|".contains(c);
    let words: Vec<_> =
        row.cells.iter().flat_map(|cell| cell.split(is_gap)).filter(|it| !it.is_empty()).collect();
    let has_digit = |word: &&str| word.contains(|c: char| c.is_ascii_digit());
    // A region's name may itself have several words.
    let all_but_last = words[..words.len().saturating_sub(1)].join(" ");
    (words.len() <= 2 && words.iter().any(has_digit))
        || words
            .first()
            .into_iter()
            .copied()
            .chain([&*all_but_last])
            .any(|it| rtts.index_of(it).is_some())
}

fn count(Row { line, cells }: &Row) -> Result<usize, String> {
    match &cells[1..] {
        [] => Ok(1),
        [count] if count.ends_with(".000") && count != "0.000" => {
            Err(format!("line {line}: {count:.40?} may be in thousands; write digits alone"))
        }
        [count] => match count.parse::<f64>() {
            Ok(count) if count >= 0.0 && count.fract() == 0.0 => Ok(count as usize),
            _ => Err(format!("line {line}: {count:.40?} is not a whole number of validators")),
        },
        _ => Err(format!("line {line}: expected REGION,COUNT, but found {} cells", cells.len())),
    }
}

/// Sainte-Laguë's method: each seat goes to the largest share over twice the seats held plus one.
fn apportion(seats: usize, shares: &[usize]) -> Vec<usize> {
    let mut held = vec![0; shares.len()];
    let mut next = || {
        let beats =
            |a: usize, b: usize| shares[a] * (2 * held[b] + 1) > shares[b] * (2 * held[a] + 1);
        let winner =
            (0..shares.len()).reduce(|best, at| if beats(at, best) { at } else { best })?;
        held[winner] += 1;
        Some(winner)
    };
    (0..seats).map(|_| next().unwrap_or(0)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hundred_validators_are_placed_as_in_the_paper() {
        let aws = RttMatrix::aws();
        let regions = Placement::Ethereum.regions(100, &aws);
        for (name, share) in ETHEREUM {
            assert_eq!(regions.iter().filter(|at| aws.names()[**at] == name).count(), share);
        }
        assert_eq!(Placement::Uniform.regions(12, &aws), [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 0, 1]);
    }

    #[test]
    fn a_file_gives_counts_or_proportions() {
        let aws = RttMatrix::aws();
        for text in [
            "Our nodes\nRegion;Nodes\nUS-EAST-2;2\n\nus-east-1;1",
            "region,nodes,remark\nus-east-2,2E+00,main site\nus-east-1,1.0",
            "nodes,,region\n2,,us-east-2\n1,,us-east-1",
            "region\nus-east-2\nus-east-2\nus-east-1",
        ] {
            let placement = Placement::parse(text, &aws).unwrap();
            assert_eq!(placement.regions(3, &aws), [1, 1, 0]);
            assert_eq!(placement.regions(30, &aws).iter().sum::<usize>(), 20);
        }
    }

    #[test]
    fn a_misspelt_region_is_never_skipped() {
        for text in ["us-est-1,2\nus-east-2,1", "us-est-1\nus-east-2"] {
            let error = Placement::parse(text, &RttMatrix::aws()).unwrap_err();
            assert!(error.starts_with("line 1: region \"us-est-1\""), "{error}");
        }
        for first in [
            "us-east-1 4",
            "us-east-1;4",
            "us-est-1 4",
            "us-est-1",
            "us-est-1,four",
            "us-east-1 4 nodes",
        ] {
            let text = format!("{first}\neu-west-1,3\nap-south-1,2");
            let error = Placement::parse(&text, &RttMatrix::aws()).unwrap_err();
            assert!(error.starts_with("line 1: "), "{error}");
        }
        assert!(Placement::parse("us-east-1,\nus-east-2,4", &RttMatrix::aws()).is_err());
        assert!(Placement::parse("us-east-1,99999999999", &RttMatrix::aws()).is_err());
    }
}
