//! The complaints of all validators, and the relays that this node's blocks do without.
//!
//! Only its children can tell that a relay holds chunks back, and only a validator itself that its
//! lines are full. Each signs what it knows, and that is gossiped, so that every proposer knows it
//! within a second and not after a lap of the ring.
//!
//! Invariants:
//! - It holds one complaint for each validator, which was authentic and fresh when it came.
//! - A complaint about another validator can only make that a leaf of the trees, and halve the wait
//!   for its header. It costs no turn that is taken within Δ/2.
//! - The leaves hold at most a third of the power.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::budget::{Sender, cost};
use super::context::Context;
use super::outbox::{Outbox, Outcome, Signal};
use super::{Control, LinkId, Moment, Offence};
use crate::chain::{Bitmap, Complaint, Power, SignedComplaint, ValidatorIndex};
use crate::topology::Plan;

/// A validator complains at most this often. Peers pass on up to twice as many.
const LEAST_PERIOD: Duration = Duration::from_secs(1);

/// A complaint is repeated this often while its cause lasts, and is dropped after missing two repeats.
const REPEAT_PERIOD: Duration = Duration::from_secs(10);
const LIFETIME: Duration = Duration::from_secs(35);

/// However many neighbours a relay has, the trees make only about this many its children.
const MOST_WITNESSES: f64 = 24.0;

#[derive(Debug, Default)]
pub struct Complaints {
    /// Each with when it came.
    latest: BTreeMap<ValidatorIndex, (Moment, Arc<SignedComplaint>)>,
}

fn neighbourhood(plan: &Plan, of: ValidatorIndex) -> Bitmap {
    plan.neighbours(of).map(|(index, _)| index).chain([of]).collect()
}

impl Complaints {
    /// The complaint that this node should sign now, if there is one.
    pub fn poll(&self, cx: &Context, overloaded: bool, late_relays: Bitmap) -> Option<Complaint> {
        let (height, author) = (cx.chain.head().height, cx.chain.epoch().me?);
        if height > cx.chain.horizon() {
            return None;
        }
        // To a full downlink, every relay seems late.
        let late_relays = if overloaded { Bitmap::default() } else { late_relays };
        let has_cause = overloaded || !late_relays.is_empty();
        let due = self.latest.get(&author).map_or(has_cause, |(at, last)| {
            let (age, last) = (cx.now() - *at, &last.complaint);
            let changed = (last.overloaded, &last.late_relays) != (overloaded, &late_relays);
            last.height < height
                && ((changed && age >= LEAST_PERIOD) || (has_cause && age >= REPEAT_PERIOD))
        });
        due.then_some(Complaint { height, author, overloaded, late_relays })
    }

    pub fn on_complaint(
        &mut self,
        cx: &Context,
        from: &mut Sender,
        signed: &Arc<SignedComplaint>,
        out: &mut Outbox,
    ) -> Outcome {
        let (chain, complaint) = (&cx.chain, &signed.complaint);
        if complaint.height > chain.horizon() {
            return Outcome::TooEarly;
        }
        let is_news = self.latest.get(&complaint.author).is_none_or(|(at, last)| {
            last.complaint.height < complaint.height && cx.now() - *at >= LEAST_PERIOD / 2
        });
        // An old one could be a replay.
        let fresh =
            chain.timeline().knows(complaint.height) && !chain.is_long_past(complaint.height);
        if is_news && fresh && from.affords(cost::IDENTITY_CHECK) {
            out.counters.signature_checks += 1;
            let author = chain.epoch_at(complaint.height).plan.validators().get(complaint.author);
            let bytes = complaint.signed_bytes(chain.chain_id());
            if author.is_some_and(|it| {
                chain.verifier().check_identity(&it.id, &bytes, &signed.signature)
            }) {
                self.accept(cx, Some(from.link), Arc::clone(signed), out);
            } else {
                out.disconnect(from.link, Offence::BadSignature);
            }
        }
        Outcome::Done
    }

    /// Keeps an authentic complaint, and passes it on. This node's own comes from no link.
    pub fn accept(
        &mut self,
        cx: &Context,
        from: Option<LinkId>,
        signed: Arc<SignedComplaint>,
        out: &mut Outbox,
    ) {
        let Complaint { height, author, overloaded, .. } = signed.complaint;
        let mut links = if from.is_some() { cx.mesh_links(height) } else { cx.peers.validators() };
        links.retain(|link| {
            Some(*link) != from && cx.peers.get(*link).is_some_and(|peer| peer.is_extended())
        });
        out.send_to_all(links, &Control::Complaint(Arc::clone(&signed)));
        let validator = cx.chain.epoch_at(height).plan.validators().get(author);
        if let Some(validator) = validator {
            out.signal(Signal::LoadDeclared { id: validator.id, overloaded });
        }
        self.latest.insert(author, (cx.now(), signed));
    }

    pub fn on_tick(&mut self, now: Moment) {
        self.latest.retain(|_, (at, _)| now - *at < LIFETIME);
    }

    /// The relays that over a third of their witnesses, by power, complain of, worst first. An author that
    /// complains of most of its neighbours is itself the likelier cause, and is not counted.
    pub fn leaves(&self, cx: &Context) -> Bitmap {
        let plan = &cx.chain.epoch().plan;
        let power = |set: &Bitmap| plan.validators().power_of(set).0 as f64;
        let mut accusers: BTreeMap<ValidatorIndex, Bitmap> = BTreeMap::new();
        for (author, (_, signed)) in &self.latest {
            let nearby = neighbourhood(plan, *author);
            let late = signed.complaint.late_relays.iter();
            let late: Bitmap = late.filter(|relay| nearby.contains(*relay)).collect();
            for relay in late.iter().filter(|_| 3.0 * power(&late) < 2.0 * power(&nearby)) {
                accusers.entry(relay).or_default().insert(*author);
            }
        }
        let share = |(relay, by)| {
            let nearby = neighbourhood(plan, relay);
            let witnesses = (MOST_WITNESSES / nearby.iter().count() as f64).min(1.0);
            (power(&by) / (power(&nearby) * witnesses), relay)
        };
        let mut accused: Vec<_> = accusers.into_iter().map(share).collect();
        accused.sort_by(|a, b| b.0.total_cmp(&a.0));
        let (mut leaves, mut sum) = (Bitmap::default(), Power(0));
        for (_, relay) in accused.into_iter().take_while(|(share, _)| *share > 1.0 / 3.0) {
            let with = sum + plan.validators().power(relay);
            if !plan.validators().includes_a_correct_one(with) {
                leaves.insert(relay);
                sum = with;
            }
        }
        leaves
    }

    pub fn assert_invariants(&self, cx: &Context) {
        let validators = cx.chain.epoch().plan.validators();
        assert!(!validators.includes_a_correct_one(validators.power_of(&self.leaves(cx))));
        assert!(self.latest.iter().all(|(author, (_, it))| it.complaint.author == *author));
    }
}
