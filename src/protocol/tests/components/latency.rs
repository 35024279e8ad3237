use super::*;
use crate::chain::Request;
use crate::protocol::latency::LatencyReporter;
use crate::protocol::operations::OperationPool;
use crate::protocol::sync::BlockSync;

#[test]
fn a_shorter_round_trip_is_reported_once_it_is_measured_and_then_not_at_once_again() {
    let mut f = Fixture::with(Params::new(Profile::Tuned, 4), 0);
    let (operations, sync) = (OperationPool::default(), BlockSync::default());
    let links = f.cx.peers.validators();
    let mut reporter = LatencyReporter::default();
    let measure = |f: &mut Fixture| {
        f.cx.peers.send_status(&links, &status(0), f.cx.now(), &mut f.out);
        f.wait(SECOND / 1000);
        for (link, message) in f.sent() {
            if let Message::Control(Control::Status(sent)) = message {
                f.cx.peers.on_echo(link, sent.nonce, f.cx.now());
                f.cx.peers.on_status(&f.cx.chain, link, &sent, &mut f.out);
            }
        }
    };
    measure(&mut f);
    assert_eq!(reporter.poll(&f.cx, &operations, &sync), None);

    f.wait(2 * SECOND);
    (0..6).for_each(|_| measure(&mut f));
    let Some(Request::Latency(changes)) = reporter.poll(&f.cx, &operations, &sync) else {
        panic!("no report");
    };
    assert!(!changes.is_empty() && changes.iter().all(|(_, rtt_us)| *rtt_us == 1000));
    assert_eq!(reporter.poll(&f.cx, &operations, &sync), None);
}
