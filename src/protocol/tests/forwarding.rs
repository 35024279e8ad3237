//! Transactions that other validators send ahead of this node's turn.

use std::sync::Arc;

use super::*;
use crate::chain::Batch;

#[test]
fn a_new_link_is_offered_only_what_is_left_of_its_validators_room() {
    let mut bench = Bench::new(params(Profile::Tuned), 3);
    let offer = |bench: &Bench| {
        let offers = bench.controls().filter_map(|(to, control)| match control {
            Control::Invite { height, bytes } if to == 1 => Some((*height, *bytes)),
            _ => None,
        });
        offers.last().unwrap()
    };
    let (height, room) = offer(&bench);
    let batch = Arc::new(Batch::from_txs(&[[7; 100_000]]).unwrap());
    bench.receive(1, Message::Forward { deadline: Some(height), batch });
    bench.connect(1, (1, 0));
    assert!(
        (room - 110_000..=room - 100_000).contains(&offer(&bench).1),
        "{:?} of {room}",
        offer(&bench)
    );
}
