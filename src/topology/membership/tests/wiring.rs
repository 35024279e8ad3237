use super::*;
use crate::topology::Plan;
use crate::topology::tests::assert_sound;

fn degrees(view: &View, hidden_too: bool) -> Vec<usize> {
    let links = || view.links.iter().filter(|link| hidden_too || !link.hidden);
    view.iter()
        .map(|(index, _)| links().filter(|link| link.between.contains(&index)).count())
        .collect()
}

fn sparse(validators: usize, degree: usize, seed: u64) -> Chain {
    Chain::of(
        &Blueprint { degree: Some(degree), seed, ..Blueprint::new(validators) }.mock_genesis(),
    )
}

#[test]
fn a_small_network_stays_fully_linked_as_it_grows() {
    let mut chain = Chain::new(4);
    (4..7).for_each(|node| chain.stand(node));
    chain.block(Vec::new(), &[4, 5, 6].map(|node| update(node, 1)));
    assert_eq!(degrees(chain.view(), false), [6; 7]);
}

#[test]
fn the_chain_draws_a_newcomers_neighbours_and_asking_again_changes_nothing() {
    let neighbours = |chain: &Chain| chain.membership.probes(&id(99));
    let (mut chain, mut later) = (sparse(40, 8, 0), sparse(40, 8, 0));
    later.idle(1);
    for chain in [&mut chain, &mut later] {
        chain.ask_to_join(99, entry(99)).unwrap();
    }
    let drawn = neighbours(&chain);
    assert_eq!(drawn.len(), 8);
    assert_ne!(drawn, neighbours(&later));
    chain.ask_to_join(99, entry(99)).unwrap();
    chain.report(99, 1000);
    chain.block(Vec::new(), &[update(99, 1)]);
    let linked: Vec<_> = neighbours(&chain).iter().map(|probe| probe.peer).collect();
    assert_eq!((chain.power(99), linked.len()), (1, 8));
    assert!(drawn.iter().all(|probe| linked.contains(&probe.peer)));
}

#[test]
fn the_degree_holds_while_every_founder_is_replaced_several_times() {
    let mut chain = sparse(40, 10, 0);
    for node in 40..200 {
        chain.stand(node);
        chain.block(Vec::new(), &[update(node, 1)]);
        chain.block(Vec::new(), &[update(node - 40, 0)]);
        let degrees = degrees(chain.view(), true);
        assert!(degrees.iter().all(|degree| (8..=18).contains(degree)), "{degrees:?}");
    }
    assert!(chain.view().members.len() < 60);
}

#[test]
fn an_operator_limits_and_restores_its_visible_links() {
    let mut chain = Chain::new(10);
    chain.ask(4, Request::Expose(Some(3))).unwrap();
    chain.stand(10);
    chain.block(Vec::new(), &[update(10, 1)]);
    assert_eq!((degrees(chain.view(), false)[4], degrees(chain.view(), true)[4]), (3, 10));
    chain.ask(4, Request::Expose(None)).unwrap();
    chain.idle_until(|chain| degrees(chain.view(), false) == [10; 11]);
}

#[test]
fn the_sparsest_graph_stays_connected_through_any_changes() {
    for seed in 0..10 {
        let (mut chain, mut rng) = (sparse(12, 2, seed), fastrand::Rng::with_seed(seed));
        for _ in 0..40 {
            let node = rng.u64(3..20);
            // Some of these are rejected, as they should be.
            match rng.u8(..4) {
                0 if chain.ask_to_join(node, entry(node)).is_ok() => chain.report(node, 1000),
                1 => drop(chain.ask(node, Request::Expose(Some(2)))),
                2 => chain.crash(&[node as u16, rng.u16(3..20)]),
                _ => drop(chain.block(Vec::new(), &[update(node, rng.u64(..2))])),
            }
            chain.idle(rng.u64(..30));
            assert_sound(&Plan::derive(chain.view().clone(), &chain.membership.params().topology));
        }
    }
}
