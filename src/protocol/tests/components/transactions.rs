use super::*;
use crate::chain::Batch;
use crate::protocol::transactions::TransactionRouter;

#[test]
fn a_batch_whose_own_block_failed_is_forwarded_even_to_a_proposer_that_seems_too_soon() {
    let forwards = |failed_here| {
        let mut f = Fixture::new(Profile::Paper, 3);
        let mut router = TransactionRouter::new(f.cx.params(), &Limits::default());
        router.submit(Arc::new(Batch::from_txs(&["a=1"]).unwrap()), &mut f.out).unwrap();
        if failed_here {
            let body = crate::chain::Body::build(&router.fill_block(
                &f.cx,
                Height(1),
                Round(0),
                f.cx.block_bytes(),
                &mut f.out,
            ))
            .unwrap();
            router.on_built(&f.cx, None, &body);
        }
        f.wait(f.cx.chain.min_block_gap());
        router.on_invite(&f.cx, LinkId(0), Height(1), 10_000, &mut f.out);
        router.forward(&f.cx, Some(Height(4)), &mut f.out);
        f.sent().iter().any(|(_, message)| matches!(message, Message::Forward { .. }))
    };
    assert_eq!([false, true].map(forwards), [false, true]);
}
