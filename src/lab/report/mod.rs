//! Result files, as one HTML page that needs nothing else.
//!
//! The results in one directory are one experiment. The settings that differ among them become the
//! table's first columns, and the axes and series of the plots.

mod charts;
mod input;
mod page;
mod palette;
mod plot;
mod section;
mod settings;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use self::charts::Chart;
use self::palette::Palette;
use self::section::Section;

pub struct Report {
    /// Each with its plots.
    sections: Vec<(Section, Vec<Chart>)>,
    palette: Palette,
    /// Why each JSON file that a directory held beside the results was left out.
    pub skipped: Vec<String>,
}

impl Report {
    /// `paths` are result files, and directories to search for them.
    pub fn read(paths: &[PathBuf]) -> Result<Self> {
        let (runs, skipped) = input::read_all(paths)?;
        ensure!(
            !runs.is_empty(),
            "found no results; `duet sim`, `devnet` and `load` write them with --json{}",
            skipped.first().map_or_else(String::new, |why| format!(" ({why})"))
        );
        let with_charts = |section| {
            let charts = charts::of(&section);
            (section, charts)
        };
        let sections: Vec<_> = section::group(runs).into_iter().map(with_charts).collect();
        let palette = Palette::for_sections(
            &sections.iter().map(|(_, charts)| &charts[..]).collect::<Vec<_>>(),
        );
        Ok(Self { sections, palette, skipped })
    }

    pub fn files(&self) -> impl Iterator<Item = &Path> {
        self.sections.iter().flat_map(|(section, _)| &section.runs).map(|run| run.path.as_path())
    }

    /// Links to attachments are relative to `dir`, where the page is to be.
    pub fn html(&self, dir: &Path) -> Result<String> {
        page::render(&self.sections, &self.palette, dir)
    }

    /// Each plot as an SVG document, with a name that is safe for a file.
    pub fn plots(&self) -> Result<Vec<(String, String)>> {
        let mut plots = Vec::new();
        for (section, charts) in &self.sections {
            for chart in charts {
                let name = format!("{}-{}", section.title, chart.name).to_lowercase();
                let mut name = name.replace(|c: char| !c.is_ascii_alphanumeric(), "-");
                name.truncate(200);
                while plots.iter().any(|(other, _)| *other == name) {
                    name.push('_');
                }
                plots.push((name, plot::draw(chart, &self.palette)?));
            }
        }
        Ok(plots)
    }
}
