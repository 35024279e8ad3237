//! The colour of each series, which is the same in every plot of a report.

use std::collections::{BTreeSet, HashMap};

use plotters::style::RGBColor;

use super::charts::{Chart, Series};

/// Okabe and Ito's colours, which stay apart under colour blindness.
const HUES: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(60, 60, 60),
];

/// For a series that no setting names, so that it is not taken for one of another plot.
const NEUTRAL: RGBColor = RGBColor(112, 128, 144);

pub struct Palette {
    /// Each family's place among the hues.
    places: HashMap<String, usize>,
    sources: Vec<String>,
}

impl Palette {
    /// Each family takes the first hue that none has with which it shares a section.
    pub fn for_sections(sections: &[&[Chart]]) -> Self {
        let all = || sections.iter().copied().flatten().flat_map(|chart| &chart.series);
        let mut rivals: HashMap<&str, BTreeSet<&str>> = HashMap::new();
        for charts in sections {
            let series = charts.iter().flat_map(|chart| &chart.series);
            let families: BTreeSet<_> = series.map(|series| series.family.as_str()).collect();
            families.iter().for_each(|family| rivals.entry(family).or_default().extend(&families));
        }
        let mut places: HashMap<String, usize> = HashMap::new();
        for Series { family, .. } in all().filter(|series| !series.family.is_empty()) {
            let taken: BTreeSet<_> =
                rivals[family.as_str()].iter().filter_map(|it| places.get(*it)).collect();
            let free = (0..).take_while(|place| taken.contains(place)).count();
            places.entry(family.clone()).or_insert(free);
        }
        let sources: BTreeSet<_> = all().map(|it| (it.source != "simulated", &it.source)).collect();
        Self { places, sources: sources.into_iter().map(|(_, source)| source.clone()).collect() }
    }

    /// A family's hue, paler for each further source, and again when the hues run out.
    pub fn colour(&self, series: &Series) -> RGBColor {
        let place = self.places.get(&series.family);
        let source = self.sources.iter().take_while(|source| **source != series.source).count();
        let strength = 0.45f64.powi((source + place.map_or(0, |it| it / HUES.len())).min(2) as i32);
        let RGBColor(r, g, b) = place.map_or(NEUTRAL, |place| HUES[place % HUES.len()]);
        let [r, g, b] = [r, g, b].map(|part| 255 - (f64::from(255 - part) * strength) as u8);
        RGBColor(r, g, b)
    }
}
