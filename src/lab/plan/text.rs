//! A plan in words.

use std::collections::BTreeSet;

use super::{millis, name, region};
use crate::chain::ValidatorIndex;
use crate::lab::printable;
use crate::topology::{Plan, Tree};

/// A node's place in a tree.
#[derive(Clone, Copy, Default)]
struct Place {
    depth: usize,
    /// Propagation alone.
    delay_us: u64,
}

/// The summary, and then `proposer`'s first tree in full.
pub fn describe(plan: &Plan, proposer: Option<ValidatorIndex>) -> String {
    let mut lines = vec![graph(plan), String::new()];
    lines.extend(ring(plan));
    lines.extend([String::new(), trees(plan)]);
    if let Some((root, tree)) = proposer.and_then(|root| Some((root, plan.trees(root).first()?))) {
        let stripe = if plan.trees(root).len() > 1 { ", first stripe" } else { "" };
        lines.extend([String::new(), format!("Tree of validator {root}{stripe}")]);
        outline(plan, tree, &places(plan, tree), root, ("  ", "  "), &mut lines);
    }
    lines.join("\n")
}

fn graph(plan: &Plan) -> String {
    let view = plan.view();
    let regions: BTreeSet<_> = view.iter().map(|(node, _)| region(plan, node)).collect();
    let (validators, links) = (view.iter().count(), view.links.len());
    format!(
        "View {}\n  validators  {validators} ({} suspended)\n  regions     {}\n  \
         links       {links} (mean degree {:.1}; {} hidden, {} unmeasured)\n  \
         diameter    {:.1} ms, round trip",
        view.id,
        view.iter().filter(|(node, _)| !view.is_active(*node)).count(),
        regions.len(),
        2.0 * links as f64 / validators as f64,
        view.links.iter().filter(|link| link.hidden).count(),
        view.links.iter().filter(|link| link.rtt_us.is_none()).count(),
        millis(plan.diameter_us().into()),
    )
}

fn ring(plan: &Plan) -> Vec<String> {
    let ring = plan.ring();
    let pairs = ring.iter().flat_map(|a| ring.iter().map(|b| u64::from(plan.distance_us(*a, *b))));
    let random_us = pairs.sum::<u64>() / (ring.len() as u64).saturating_sub(1).max(1);
    let mut lines = vec![format!(
        "Ring: {:.1} ms of round trips a lap, against {:.1} ms expected of a random one",
        millis(plan.ring_length_us()),
        millis(random_us)
    )];
    for stretch in ring.chunk_by(|a, b| region(plan, *a) == region(plan, *b)) {
        let members: Vec<_> = stretch.iter().map(ToString::to_string).collect();
        lines.push(format!("  {:<16} {}", printable(region(plan, stretch[0])), members.join(" ")));
    }
    lines
}

fn trees(plan: &Plan) -> String {
    let (mut depths, mut delays, mut fanouts, mut stripes) = (vec![], vec![], vec![], 0);
    for &root in plan.ring() {
        stripes = stripes.max(plan.trees(root).len());
        for tree in plan.trees(root) {
            let places = places(plan, tree);
            let mut children = vec![0; places.len()];
            plan.view()
                .iter()
                .filter_map(|(node, _)| tree.parent(node))
                .for_each(|parent| children[parent.get()] += 1);
            depths.extend(places.iter().map(|place| place.depth as f64).reduce(f64::max));
            delays.extend(places.iter().map(|place| millis(place.delay_us)).reduce(f64::max));
            fanouts.extend(children.into_iter().map(f64::from).reduce(f64::max));
        }
    }
    if stripes == 0 {
        return "Trees: none, as blocks spread by gossip".into();
    }
    let row = |label: &str, values: &[f64]| {
        let mean = values.iter().sum::<f64>() / values.len() as f64;
        format!("\n  {label:<26}{mean:>8.1}{:>8.0}", values.iter().copied().fold(0.0, f64::max))
    };
    format!("{:<28}    mean    most", format!("Trees: {stripes} for each proposer"))
        + &row("depth", &depths)
        + &row("widest fanout", &fanouts)
        + &row("farthest node, one way, ms", &delays)
}

/// By slot.
fn places(plan: &Plan, tree: &Tree) -> Vec<Place> {
    let mut edges: Vec<_> =
        plan.view().iter().filter_map(|(node, _)| Some((node, tree.parent(node)?))).collect();
    edges.sort_by_key(|(node, _)| tree.rank(*node));
    let mut places = vec![Place::default(); plan.view().members.len()];
    for (node, parent) in edges {
        let rtt_us = plan.neighbours(node).find(|(to, _)| *to == parent).map_or(0, |(_, us)| us);
        let Place { depth, delay_us } = places[parent.get()];
        places[node.get()] = Place { depth: depth + 1, delay_us: delay_us + u64::from(rtt_us / 2) };
    }
    places
}

fn outline(
    plan: &Plan,
    tree: &Tree,
    places: &[Place],
    node: ValidatorIndex,
    (own_margin, margin): (&str, &str),
    lines: &mut Vec<String>,
) {
    let label = printable(&format!("{}, {}", name(plan, node), region(plan, node)));
    lines.push(format!(
        "{own_margin}{node} ({label}) {:.1} ms",
        millis(places[node.get()].delay_us)
    ));
    let mut children = tree.children(node).peekable();
    while let Some(child) = children.next() {
        let (branch, stem) =
            if children.peek().is_some() { ("├ ", "│ ") } else { ("└ ", "  ") };
        outline(
            plan,
            tree,
            places,
            child,
            (&[margin, branch].concat(), &[margin, stem].concat()),
            lines,
        );
    }
}
