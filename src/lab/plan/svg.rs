//! A drawing of the ring and of one tree. Validators sit on a circle, grouped by region.

use std::f64::consts::TAU;

use super::{millis, name, region};
use crate::chain::ValidatorIndex;
use crate::lab::markup::escaped;
use crate::topology::Plan;

const PANEL_WIDTH: f64 = 880.0;
const HEIGHT: f64 = 700.0;
const RADIUS: f64 = 250.0;

/// Beyond this many validators, their numbers would overlap.
const MAX_NUMBERED: usize = 120;

struct Layout<'a> {
    plan: &'a Plan,
    /// Each region's members, in their order on the circle.
    groups: Vec<Vec<ValidatorIndex>>,
    /// By slot.
    angles: Vec<f64>,
    hues: Vec<usize>,
}

pub fn draw(plan: &Plan, proposer: ValidatorIndex) -> String {
    let (layout, ring) = (Layout::new(plan), plan.ring());
    let handoffs = ring.iter().copied().zip(ring.iter().copied().cycle().skip(1)).collect();
    let ring_title =
        format!("Ring of view {}: {:.0} ms a lap", plan.view().id, millis(plan.ring_length_us()));
    let trees = plan.trees(proposer);
    let edge = |(node, _)| Some((trees.first()?.parent(node)?, node));
    let tree_title = match trees.len() {
        0 => "No trees: blocks spread by gossip".into(),
        1 => format!("Tree of validator {proposer}"),
        stripes => format!("Tree of validator {proposer}, stripe 1 of {stripes}"),
    };
    let width = 2.0 * PANEL_WIDTH;
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {HEIGHT}" font-family="sans-serif" font-size="13" fill="#222">
<rect width="100%" height="100%" fill="white"/>
<marker id="tip" viewBox="0 0 8 8" refX="13" refY="4" markerWidth="6" markerHeight="6" orient="auto"><path d="M0 0L8 4L0 8z" fill="#555"/></marker>
{}{}</svg>
"##,
        layout.panel(0.5, &ring_title, handoffs, None),
        layout.panel(
            1.5,
            &tree_title,
            plan.view().iter().filter_map(edge).collect(),
            Some(proposer)
        ),
    )
}

fn point(angle: f64, radius: f64) -> (f64, f64) {
    (radius * angle.sin(), -radius * angle.cos())
}

impl<'a> Layout<'a> {
    fn new(plan: &'a Plan) -> Self {
        let suspended =
            plan.view().iter().map(|(node, _)| node).filter(|node| !plan.view().is_active(*node));
        let mut groups: Vec<Vec<ValidatorIndex>> = Vec::new();
        for node in plan.ring().iter().copied().chain(suspended) {
            match groups.iter_mut().find(|group| region(plan, group[0]) == region(plan, node)) {
                Some(group) => group.push(node),
                None => groups.push(vec![node]),
            }
        }
        // One empty place parts each region from the next.
        let step = TAU / groups.iter().map(|group| group.len() + 1).sum::<usize>() as f64;
        let slots = plan.view().members.len();
        let (mut angles, mut hues, mut place) = (vec![0.0; slots], vec![0; slots], 0.0);
        for (number, group) in groups.iter().enumerate() {
            for node in group {
                // The golden angle keeps neighbouring regions far apart in colour.
                (angles[node.get()], hues[node.get()]) = (place * step, (210 + 137 * number) % 360);
                place += 1.0;
            }
            place += 1.0;
        }
        Self { plan, groups, angles, hues }
    }

    fn colour(&self, node: ValidatorIndex) -> String {
        format!("hsl({},65%,42%)", self.hues[node.get()])
    }

    fn panel(
        &self,
        centre: f64,
        title: &str,
        edges: Vec<(ValidatorIndex, ValidatorIndex)>,
        root: Option<ValidatorIndex>,
    ) -> String {
        let mut parts = vec![
            format!(
                r#"<g transform="translate({} {})">"#,
                centre * PANEL_WIDTH,
                HEIGHT / 2.0 + 15.0
            ),
            format!(
                r#"<text y="{}" text-anchor="middle" font-size="19">{title}</text>"#,
                20.0 - HEIGHT / 2.0
            ),
        ];
        parts.extend(
            edges.into_iter().filter(|(from, to)| from != to).map(|(from, to)| self.edge(from, to)),
        );
        for group in &self.groups {
            parts.push(self.label(group));
            parts.extend(group.iter().map(|node| self.node(*node, root == Some(*node))));
        }
        parts.join("\n") + "\n</g>\n"
    }

    /// The longer the way round, the nearer to the centre an edge passes.
    fn edge(&self, from: ValidatorIndex, to: ValidatorIndex) -> String {
        let [(x1, y1), (x2, y2)] = [from, to].map(|node| point(self.angles[node.get()], RADIUS));
        let pull = 0.45 * (1.0 - (x1 - x2).hypot(y1 - y2) / (2.0 * RADIUS));
        format!(
            r#"<path d="M{x1:.1} {y1:.1}Q{:.1} {:.1} {x2:.1} {y2:.1}" fill="none" stroke="{}" stroke-opacity=".75" stroke-width="1.2" marker-end="url(#tip)"><title>{from} to {to}</title></path>"#,
            (x1 + x2) * pull,
            (y1 + y2) * pull,
            self.colour(from),
        )
    }

    fn label(&self, group: &[ValidatorIndex]) -> String {
        let ends = [group[0], group[group.len() - 1]].map(|node| self.angles[node.get()]);
        let (x, y) = point(ends[0].midpoint(ends[1]), RADIUS + 38.0);
        let anchor = if x.abs() < RADIUS / 4.0 {
            "middle"
        } else if x > 0.0 {
            "start"
        } else {
            "end"
        };
        let text = escaped(&format!("{:.24}", region(self.plan, group[0])));
        format!(
            r#"<text x="{x:.1}" y="{y:.1}" dy="4" text-anchor="{anchor}" fill="{}">{text}</text>"#,
            self.colour(group[0])
        )
    }

    /// A suspended validator is hollow, and a tree's root is large.
    fn node(&self, node: ValidatorIndex, is_root: bool) -> String {
        let (angle, colour) = (self.angles[node.get()], self.colour(node));
        let crowded = self.angles.len() > MAX_NUMBERED;
        let size = if is_root {
            9
        } else if crowded {
            2
        } else {
            4
        };
        let (fill, standing) = if self.plan.view().is_active(node) {
            (&*colour, "")
        } else {
            ("white", ", suspended")
        };
        let ((x, y), name) = (point(angle, RADIUS), escaped(name(self.plan, node)));
        let dot = format!(
            r#"<circle cx="{x:.1}" cy="{y:.1}" r="{size}" fill="{fill}" stroke="{colour}"><title>{node}: {name}{standing}</title></circle>"#
        );
        if crowded {
            return dot;
        }
        let (x, y) = point(angle, RADIUS + 18.0);
        format!(
            r#"{dot}<text x="{x:.1}" y="{y:.1}" dy="3" text-anchor="middle" font-size="9">{node}</text>"#
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::{Blueprint, View};

    #[test]
    fn every_edge_is_drawn_and_a_label_stays_text() {
        let mut genesis = Blueprint::new(12).mock_genesis();
        genesis.validators[3].name = "</title><script>&".into();
        genesis.validators[3].region = "<script>".into();
        let plan = Plan::derive(View::from_genesis(&genesis), &genesis.params.topology);
        let svg = draw(&plan, ValidatorIndex(0));
        assert_eq!(svg.matches("marker-end").count(), 12 + 11);
        assert!(!svg.contains("<script") && svg.contains("&lt;script&gt;&amp;"));
    }
}
