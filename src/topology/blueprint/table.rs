//! Rows of cells, from CSV as people and spreadsheets write it.

use std::collections::BTreeSet;

use super::millis::is_blank;

const DELIMITERS: [u8; 4] = *b",;\t|";

/// A row that holds something.
pub(super) struct Row {
    pub line: u64,
    /// Trimmed, and without empty cells at the end.
    pub cells: Vec<String>,
}

/// Splits `text` at its delimiter. Blank rows, `#` comments and empty columns are dropped.
pub(super) fn rows(text: &str) -> Result<Vec<Row>, String> {
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(delimiter(text))
        .has_headers(false)
        .flexible(true)
        .comment(Some(b'#'))
        .from_reader(text.as_bytes());
    let mut rows = Vec::new();
    for record in reader.records() {
        let record = record.map_err(|error| error.to_string())?;
        let mut cells: Vec<String> = record.iter().map(|cell| unquote(cell).to_owned()).collect();
        while cells.pop_if(|cell| cell.is_empty()).is_some() {}
        if cells.first().is_some_and(|first| !first.starts_with("sep=")) {
            rows.push(Row { line: line_of(text, &record), cells });
        }
    }
    let filled = columns_with(&rows, |cell| !cell.is_empty());
    keep_columns(&mut rows, &filled);
    put_labels_first(&mut rows);
    Ok(rows)
}

fn is_number(cell: &str) -> bool {
    cell.starts_with(|c: char| c.is_ascii_digit())
}

fn columns_with(rows: &[Row], wanted: impl Fn(&str) -> bool) -> BTreeSet<usize> {
    let cells = rows.iter().flat_map(|row| row.cells.iter().enumerate());
    cells.filter(|(_, cell)| wanted(cell)).map(|(column, _)| column).collect()
}

fn keep_columns(rows: &mut [Row], kept: &BTreeSet<usize>) {
    for row in rows {
        let mut columns = 0..;
        row.cells.retain(|_| columns.next().is_some_and(|column| kept.contains(&column)));
    }
}

/// Drops the columns that hold neither a number nor a cell that is `wanted`. If that would be all of
/// them, none is dropped, so that the parser can report the bad cells.
pub(super) fn drop_remarks(rows: &mut [Row], wanted: impl Fn(&str) -> bool) {
    let mut kept = columns_with(rows, |cell| is_number(cell) || wanted(cell));
    kept.insert(0);
    if kept.len() > 1 {
        keep_columns(rows, &kept);
    }
}

/// Only if the last row has exactly one cell that is neither a number nor a blank.
fn put_labels_first(rows: &mut [Row]) {
    let Some(Row { cells, .. }) = rows.iter().rfind(|row| row.cells.len() > 1) else { return };
    let mut labels =
        (0..cells.len()).filter(|at| !is_number(&cells[*at]) && !is_blank(&cells[*at]));
    if let (Some(column), None) = (labels.next(), labels.next()) {
        rows.iter_mut()
            .filter_map(|row| row.cells.get_mut(..=column))
            .for_each(|cells| cells.rotate_right(1));
    }
}

/// The reader places a record where the blank lines and comments before it begin.
fn line_of(text: &str, record: &csv::StringRecord) -> u64 {
    record.position().map_or(0, |position| {
        let lines = text.get(position.byte() as usize..).unwrap_or_default().lines();
        let skipped = lines.take_while(|line| line.is_empty() || line.starts_with('#')).count();
        position.line() + skipped as u64
    })
}

/// A quote after a space is no quote to CSV, but it is to whoever typed it.
fn unquote(cell: &str) -> &str {
    cell.trim().trim_matches('"').trim()
}

/// The one that most lines hold. The comma loses ties, since it may be a decimal mark.
pub(super) fn delimiter(text: &str) -> u8 {
    let lines = || text.lines().filter(|line| !line.starts_with('#'));
    let lines_with =
        |delimiter: &u8| lines().filter(|line| line.as_bytes().contains(delimiter)).count();
    DELIMITERS.into_iter().max_by_key(lines_with).unwrap_or(b',')
}
