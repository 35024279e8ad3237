//! A plan's ring and trees, for people and for scripts.

mod svg;
mod text;

use serde::Serialize;

pub use svg::draw;
pub use text::describe;

use crate::chain::ValidatorIndex;
use crate::node::rpc::membership::Links;
use crate::topology::{Plan, Tree};

/// Each slot's parent.
type Parents = Vec<Option<ValidatorIndex>>;

#[derive(Serialize)]
pub struct PlanJson<'a> {
    #[serde(flatten)]
    links: Links,
    ring: &'a [ValidatorIndex],
    /// By proposer: the tree of the first stripe. It is empty for a slot that has none.
    trees: Vec<Parents>,
    /// By proposer: the trees of all stripes.
    stripes: Vec<Vec<Parents>>,
    view: u64,
    regions: Vec<Option<&'a str>>,
    ring_length_ms: f64,
}

impl<'a> PlanJson<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        let view = plan.view();
        let slots = || (0..view.members.len() as u16).map(ValidatorIndex);
        let parents = |tree: &Tree| slots().map(|node| tree.parent(node)).collect();
        Self {
            links: Links::of(view),
            ring: plan.ring(),
            trees: slots()
                .map(|root| plan.trees(root).first().map_or_else(Vec::new, parents))
                .collect(),
            stripes: slots().map(|root| plan.trees(root).iter().map(parents).collect()).collect(),
            view: view.id,
            regions: slots().map(|slot| Some(&*view.member(slot)?.entry.region)).collect(),
            ring_length_ms: millis(plan.ring_length_us()),
        }
    }
}

fn millis(us: u64) -> f64 {
    us as f64 / 1000.0
}

fn region(plan: &Plan, node: ValidatorIndex) -> &str {
    let label = plan.view().member(node).map(|member| &*member.entry.region);
    label.filter(|label| !label.is_empty()).unwrap_or("no region")
}

fn name(plan: &Plan, node: ValidatorIndex) -> &str {
    plan.view().member(node).map_or("", |member| &member.entry.name)
}
