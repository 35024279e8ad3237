//! The `consensus_state` method: the height being decided, in CometBFT's shape.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use serde::Serialize;

use super::json::{object, time, upper_hex};
use super::{Node, Outcome, Service, shapes};
use crate::chain::{BlockId, Power, Round, Validator, Vote, VoteKind};
use crate::node::rpc::jsonrpc::Error;
use crate::protocol::RoundState;
use crate::protocol::consensus::Step;

/// CometBFT shows this much of an address, a block id or a signature.
const FINGERPRINT_BYTES: usize = 6;

pub async fn state(service: &Service) -> Outcome {
    let node = Arc::clone(&service.node);
    let state =
        node.handle.call(0, |replica, _| replica.round_state()).await.map_err(Error::failed)?;
    service.light.run(move || encode(&node, &state)).await?
}

fn encode(node: &Node, state: &RoundState) -> Outcome {
    let (head, validators) = (&state.head, state.plan.validators());
    // The numbers of CometBFT's RoundStepType.
    let step = match head.step {
        _ if head.decided => 8,
        Step::Tree | Step::Propose => 3,
        Step::Prevote => 4,
        Step::Precommit => 6,
    };
    let hash = |block: Option<BlockId>| block.map(|id| upper_hex(id.0)).unwrap_or_default();
    let rounds: BTreeSet<Round> =
        state.votes.iter().map(|vote| vote.subject.round).chain([head.round]).collect();
    let proposer =
        validators.iter().enumerate().find(|(_, (index, _))| Some(*index) == state.proposer);
    node.encode(&object! { "round_state": object! {
        "height/round/step": format!("{}/{}/{step}", state.height, head.round),
        "start_time": time(state.started_ms),
        "proposal_block_hash": hash(head.proposal),
        "locked_block_hash": hash(head.locked),
        "valid_block_hash": hash(head.valid),
        "height_vote_set": rounds.into_iter().map(|round| votes_in(state, round)).collect::<Vec<_>>(),
        "proposer": proposer.map(|(place, (_, validator))| object! {
            "address": shapes::address(&validator.id),
            "index": place,
        }),
    }})
}

fn votes_in(state: &RoundState, round: Round) -> impl Serialize {
    let (prevotes, prevoters) = votes_at(state, round, VoteKind::Prevote);
    let (precommits, precommitters) = votes_at(state, round, VoteKind::Precommit);
    object! {
        "round": round,
        "prevotes": prevotes,
        "prevotes_bit_array": prevoters,
        "precommits": precommits,
        "precommits_bit_array": precommitters,
    }
}

/// A line for each validator, in the order of the `validators` method, and their summary.
fn votes_at(state: &RoundState, round: Round, kind: VoteKind) -> (Vec<String>, String) {
    let at_step =
        state.votes.iter().filter(|it| (it.subject.round, it.subject.kind) == (round, kind));
    let votes: HashMap<_, _> = at_step.map(|vote| (vote.signer, vote)).collect();
    let (validators, mut lines, mut bits) = (state.plan.validators(), Vec::new(), String::new());
    for (place, (index, validator)) in validators.iter().enumerate() {
        let vote = votes.get(&index);
        lines.push(vote.map_or("nil-Vote".into(), |vote| line(state, place, validator, vote)));
        bits.push(if vote.is_some() { 'x' } else { '_' });
    }
    let (voted, total): (Power, _) =
        (votes.keys().map(|index| validators.power(*index)).sum(), validators.total_power());
    let share = voted.0 as f64 / total.0 as f64;
    (lines, format!("BA{{{}:{bits}}} {voted}/{total} = {share:.2}", bits.len()))
}

/// Votes carry no time here, so each shows that of the height's start.
fn line(state: &RoundState, place: usize, validator: &Validator, vote: &Vote) -> String {
    let kind = match vote.subject.kind {
        VoteKind::Prevote => "SIGNED_MSG_TYPE_PREVOTE(Prevote)",
        VoteKind::Precommit => "SIGNED_MSG_TYPE_PRECOMMIT(Precommit)",
    };
    format!(
        "Vote{{{place}:{} {}/{:02}/{kind} {} {} @ {}}}",
        &shapes::address(&validator.id)[..2 * FINGERPRINT_BYTES],
        state.height,
        vote.subject.round.0,
        upper_hex(&vote.subject.block.map_or([0; 32], |id| id.0)[..FINGERPRINT_BYTES]),
        upper_hex(&vote.signature.0[..FINGERPRINT_BYTES]),
        crate::text::rfc3339(state.started_ms),
    )
}
