//! What holds after any sequence of headers, requests and application updates.

use std::collections::BTreeSet;

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::topology::Plan;
use crate::topology::tests::assert_sound;

/// Some of these are in the genesis, and the others may join.
const NODES: u64 = 10;

#[derive(Clone, Debug)]
enum Ask {
    Join,
    /// Claims this round trip for every link that it should measure.
    Report {
        rtt_us: u32,
    },
    Other(Request),
}

#[derive(Clone, Debug)]
enum Input {
    Request {
        node: u64,
        ask: Ask,
    },
    /// Every node approves, in one block.
    Approve {
        node: u64,
        power: u64,
    },
    /// Nodes and their new powers.
    Application(Vec<(u64, u64)>),
    /// The next headers list these slots as absent.
    Absent {
        slots: Vec<u16>,
        blocks: usize,
    },
}

fn input() -> impl Strategy<Value = Input> {
    let change = || (0..NODES, prop_oneof![Just(0), 1..4u64, Just(50)]);
    let ask = prop_oneof![
        3 => Just(Ask::Join),
        3 => (0..300_000u32).prop_map(|rtt_us| Ask::Report { rtt_us }),
        1 => Just(Ask::Other(Request::Leave)),
        1 => (0..3).prop_map(|port| Ask::Other(Request::Move(format!("moved:{}", port + 1)))),
        1 => proptest::option::of(2..4u16).prop_map(|limit| Ask::Other(Request::Expose(limit))),
        1 => change().prop_map(|(node, power)| Ask::Other(Request::Approve(update(node, power)))),
    ];
    prop_oneof![
        6 => (0..NODES, ask).prop_map(|(node, ask)| Input::Request { node, ask }),
        1 => change().prop_map(|(node, power)| Input::Approve { node, power }),
        2 => vec(change(), 1..4).prop_map(Input::Application),
        2 => (vec(0..NODES as u16, 0..3), 1..20usize)
            .prop_map(|(slots, blocks)| Input::Absent { slots, blocks }),
    ]
}

fn genesis() -> impl Strategy<Value = Genesis> {
    (4..=8usize, 2..=3usize, any::<u64>(), prop_oneof![Just(0), Just(10)]).prop_map(
        |(validators, degree, seed, remove_after_s)| {
            let blueprint = Blueprint { degree: Some(degree), seed, ..Blueprint::new(validators) };
            let mut genesis = blueprint.mock_genesis();
            let Params { consensus, membership, .. } = &mut genesis.params;
            (consensus.window, consensus.execution_lag, consensus.view_delay) = (2, 2, 3);
            membership.remove_after_s = remove_after_s;
            genesis
        },
    )
}

/// Applies `inputs`, each with its time between blocks. After every block, `check` gets the state
/// before it, the block, and the state after it.
fn run(
    genesis: &Genesis,
    inputs: Vec<(Input, u64)>,
    mut check: impl FnMut(&Membership, &Header, &[ValidatorUpdate], &Membership),
) {
    let mut chain = Chain::of(genesis);
    for (input, block_ms) in inputs {
        let (mut requests, mut updates, mut blocks) = (Vec::new(), Vec::new(), 1);
        match input {
            Input::Request { node, ask } => requests.push((node, request(&chain, node, ask))),
            Input::Approve { node, power } => {
                requests.extend((0..NODES).map(|by| (by, Request::Approve(update(node, power)))))
            }
            Input::Application(powers) => {
                updates.extend(powers.into_iter().map(|(node, power)| update(node, power)))
            }
            Input::Absent { slots, blocks: count } => {
                (chain.absent, blocks) = (Box::new(move |_| slots.clone()), count)
            }
        }
        chain.block_ms = block_ms;
        for _ in 0..blocks {
            let signed = requests.drain(..).map(|(node, request)| chain.sign(node, request).into());
            let (operations, before) = (signed.collect(), chain.membership.clone());
            let header = chain.header(operations);
            chain.membership.begin_block(&header, &MockVerifier);
            chain.membership.end_block(&updates);
            check(&before, &header, &updates, &chain.membership);
        }
    }
}

fn request(chain: &Chain, node: u64, ask: Ask) -> Request {
    match ask {
        Ask::Join => Request::join(&chain.membership.chain, &MockKeys(node), entry(node), None),
        Ask::Report { rtt_us } => {
            let probes = chain.membership.probes(&id(node));
            Request::Latency(probes.iter().map(|probe| (probe.peer, rtt_us)).collect())
        }
        Ask::Other(request) => request,
    }
}

fn inputs() -> impl Strategy<Value = Vec<(Input, u64)>> {
    vec((input(), prop_oneof![1..50u64, 1000..6000u64]), 0..60)
}

fn assert_usable(membership: &Membership) {
    let view = membership.latest_view();
    assert!(view.active_power().is_quorum_of(view.total_power()), "no active quorum in {view:?}");
    let slots: Vec<_> = view.iter().map(|(index, _)| index).collect();
    assert!(membership.records.keys().eq(&slots));
    let ids: BTreeSet<_> = view.iter().map(|(_, member)| member.entry.id).collect();
    assert_eq!(ids.len(), slots.len(), "a node holds two slots");
    assert!(view.iter().all(|(_, member)| member.entry.power > Power(0)));
    assert!(view.links.iter().flat_map(|link| link.between).all(|end| slots.contains(&end)));
    assert_sound(&Plan::derive(view.clone(), &membership.params().topology));
}

proptest! {
    #![proptest_config(crate::seeded::cases(128))]

    #[test]
    fn every_view_has_an_active_quorum_and_is_connected_through_active_validators(
        genesis in genesis(),
        inputs in inputs(),
    ) {
        run(&genesis, inputs, |before, _, _, after| {
            if after.latest_view() != before.latest_view() {
                assert_usable(after);
            }
        });
    }

    #[test]
    fn each_change_takes_the_next_number_and_leaves_the_heights_before_its_delay_alone(
        genesis in genesis(),
        inputs in inputs(),
    ) {
        let delay = u64::from(genesis.params.consensus.view_delay);
        run(&genesis, inputs, |before, header, _, after| {
            let (old, new) = (before.latest_view(), after.latest_view());
            assert_eq!(new.id, old.id + u64::from(new != old));
            for height in (0..delay).map(|ahead| header.height.plus(ahead)) {
                assert_eq!(after.view_at(height), before.view_at(height));
            }
            assert_eq!(after.view_at(header.height.plus(delay)), Some(new));
        });
    }

    #[test]
    fn a_state_that_was_stored_and_read_back_goes_on_as_the_original_does(
        genesis in genesis(),
        inputs in inputs(),
    ) {
        run(&genesis, inputs, |before, header, updates, after| {
            let mut restored = Membership::from_bytes(&before.to_bytes()).unwrap();
            restored.begin_block(header, &MockVerifier);
            restored.end_block(updates);
            assert_eq!(restored, *after);
        });
    }
}
