use super::*;
use crate::chain::Request;
use crate::protocol::OperationRefusal;
use crate::protocol::operations::OperationPool;

#[test]
fn a_forged_request_is_neither_kept_nor_passed_on() {
    let (mut f, mut pool) = (Fixture::new(Profile::Tuned, 3), OperationPool::default());
    let real = Request::Expose(Some(2)).sign(f.cx.chain.chain_id(), &f.script.keys(1), Height(0));
    let mut forged = real.clone();
    forged.signer = f.script.id(2);
    let refusal = pool.submit(&f.cx, &forged, None, &mut f.out);
    assert!(matches!(refusal, Err(OperationRefusal::Invalid(_))) && f.sent().is_empty());
    assert_eq!(pool.submit(&f.cx, &real, None, &mut f.out), Ok(()));
    assert!(!f.sent().is_empty());
    assert_eq!(pool.select(&f.cx, Height(1)), [real.into()]);
}
