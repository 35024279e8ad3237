use super::*;
use crate::chain::Batch;
use crate::protocol::transactions::{TransactionRouter, Turn};

#[test]
fn a_node_whose_turns_fail_forwards_even_to_a_proposer_that_seems_too_soon() {
    let forwards = |dependable| {
        let mut f = Fixture::new(Profile::Paper, 3);
        let mut router = TransactionRouter::new(f.cx.params(), &Limits::default());
        router.submit(Arc::new(Batch::from_txs(&["a=1"]).unwrap()), &mut f.out).unwrap();
        router.on_invite(&f.cx, LinkId(0), Height(1), 10_000, &mut f.out);
        router.forward(&f.cx, Some(Turn { height: Height(4), dependable }), &mut f.out);
        f.sent().iter().any(|(_, message)| matches!(message, Message::Forward { .. }))
    };
    assert_eq!([true, false].map(forwards), [false, true]);
}
