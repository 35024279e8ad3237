use super::*;
use crate::protocol::serving::BlockServer;

#[test]
fn guests_share_one_rate_and_each_validator_has_its_own() {
    let mut f = Fixture::new(Profile::Tuned, 3);
    let block = f.script.first_block();
    f.propose(&block);
    [8, 9].into_iter().for_each(|guest| f.link(guest));
    let mut server = BlockServer::new(f.cx.params(), &Limits::default());
    f.cx.peers.iter().for_each(|(link, peer)| server.on_link_up(link, &peer.id()));
    for greedy in [1, 8] {
        server.on_served(&f.cx, LinkId(greedy), 100_000_000, &mut f.out);
    }
    let granted = [1, 2, 8, 9].map(|link| {
        let (id, chunks) = (block.header.id(), block.header.all_chunks());
        let _ = server.on_want(&f.cx, LinkId(link), Height(1), id, chunks, &mut f.out);
        matches!(f.effects().1[..], [Signal::ChunksGranted { .. }])
    });
    assert_eq!(granted, [false, true, false, false]);
}
