//! Duplicates, replay, retention, views, reads and strict mode.

use std::sync::Arc;
use std::time::Duration;

use sha2::{Digest, Sha256};

use super::rig::{Home, LAG, Node, batches};
use crate::chain::{
    ChunkSet, Evidence, Hash, HeaderFields, Height, Operation, Power, ValidatorIndex,
};
use crate::node::storage::Retention;
use crate::protocol::{BodyAction, Control, Event, LinkId, Message, Part, StorageAction};

fn idle(node: &mut Node, heights: u64) {
    for _ in 0..heights {
        node.extend(&[]);
    }
}

fn keeping(heights: u64) -> Home {
    let mut home = Home::new();
    home.config.retention = Retention { bytes: None, heights: Some(heights) };
    home
}

#[test]
fn a_duplicate_is_skipped_with_a_code_of_its_own() {
    let home = Home::new();
    let mut node = home.open().unwrap();
    node.extend(&[&["a"]]);
    node.extend(&[&["a", "bad1", "b"], &["b", "c", "bad2", "bad1"]]);
    assert_eq!(home.app.saved().seen, ["a", "bad1", "b", "c", "bad2"]);
    let results = node.reader.results(Height(2)).unwrap().unwrap();
    let spaces: Vec<_> = (0..7).map(|index| &results.tx(index).codespace).collect();
    assert_eq!(spaces, ["duet", "test", "", "duet", "", "test", "duet"]);
    assert_eq!(results.tx(5).log, "bad2");
    let outcomes = node.executed[1].batches.iter();
    let counts: Vec<_> =
        outcomes.map(|b| (b.first_tx, b.tx_count, b.duplicates, b.failed)).collect();
    assert_eq!(counts, [(0, 3, 1, 1), (3, 4, 2, 1)]);
}

#[test]
fn the_duplicate_window_outlives_restarts_and_its_blocks() {
    let home = keeping(2);
    let mut node = home.open().unwrap();
    let txs: Vec<String> = (0..51).map(|i| i.to_string()).collect();
    node.extend(&[&txs.iter().map(String::as_str).collect::<Vec<_>>()]);
    idle(&mut node, 5);
    drop(node);
    let mut node = home.open().unwrap();
    assert_eq!((node.recovered.earliest, node.reader.body(Height(1))), (Height(5), Ok(None)));
    // The window holds 50, so "1" is its oldest.
    node.extend(&[&["1", "0"]]);
    assert_eq!(home.app.saved().seen[51..], ["0"]);
}

#[test]
fn queued_commits_wait_for_their_bodies_and_keep_their_order() {
    let (source, home) = (Home::new(), Home::new());
    let (mut maker, mut node) = (source.open().unwrap(), home.open().unwrap());
    let blocks: Vec<_> = (0..30).map(|i| maker.extend(&[&[&i.to_string()]])).collect();
    let stores = blocks.iter().rev().chain(&blocks[..1]).map(|block| block.store());
    for action in blocks.iter().map(|block| block.commit()).chain(stores) {
        node.backend.handle().submit(action);
    }
    while node.executed.len() < 30 {
        node.next_event().unwrap();
    }
    assert!(node.executed.iter().map(|block| block.header.height.0).eq(1..=30));
    assert_eq!(*home.app.saved(), *source.app.saved());
}

#[test]
fn views_and_offences_come_back_the_same_after_a_restart_and_in_a_replay() {
    let home = Home::new();
    let mut node = home.open().unwrap();
    let rival = node.draft(&[&["x"]], |_| ());
    let first = node.extend(&[&["a", "a"]]);
    let votes = Box::new([node.vote(&rival.header, 2), node.vote(&first.header, 2)]);
    let accuse = |fields: &mut HeaderFields| {
        fields.operations.push(Operation::Evidence(Evidence::Votes(votes)))
    };
    node.apply(&node.draft(&[&["power=7"]], accuse)).unwrap();
    drop(node);

    let mut node = home.open().unwrap();
    assert!(node.recovered.plans.keys().eq(&[Height(0), Height(5)]));
    assert_eq!(node.recovered.app_hashes.len() as u64, LAG);
    idle(&mut node, 8);
    let power = |height| {
        node.reader
            .view(Height(height))
            .unwrap()
            .map(|view| view.validators().power(ValidatorIndex(0)))
    };
    assert_eq!([power(5), power(13), power(14)], [Some(Power(7)), Some(Power(7)), None]);
    assert!(power(4).is_some_and(|before| before != Power(7)));
    drop(node);
    assert_eq!(home.app.saved().seen, ["a", "power=7", "DuplicateVote"]);
    assert_eq!(home.verify().unwrap().view_changes, 1);

    let replayed = home.on(home.disk.clone());
    replayed.open().unwrap();
    assert_eq!(*replayed.app.saved(), *home.app.saved());
}

#[test]
fn blocks_execute_while_a_plan_is_derived_and_the_replica_hears_of_them_in_order() {
    let (source, mut home) = (Home::new(), Home::new());
    let mut maker = source.open().unwrap();
    let blocks = ["power=7", "a", "b"].map(|tx| maker.extend(&[&[tx]]));
    let (release, released) = crossbeam::channel::bounded::<()>(0);
    let derive = home.config.derive_plan;
    home.config.derive_plan = Arc::new(move |view| {
        if view.id > 0 {
            released.recv_timeout(Duration::from_secs(60)).unwrap_err();
        }
        derive(view)
    });
    let mut node = home.open().unwrap();
    for block in &blocks {
        node.ask(block.store()).unwrap();
    }
    blocks.iter().for_each(|block| node.backend.handle().submit(block.commit()));
    assert_eq!([(); 3].map(|()| node.next_block().header.height.0), [1, 2, 3]);

    drop(release);
    let reported = [(); 3].map(|()| match node.next_event().unwrap() {
        Event::Executed(executed) => (executed.height.0, executed.plan.is_some()),
        other => panic!("{other:?}"),
    });
    assert_eq!(reported, [(1, true), (2, false), (3, false)]);
}

#[test]
fn verify_holds_a_certificate_to_the_view_at_its_height() {
    let home = Home::new();
    let mut node = home.open().unwrap();
    let old = node.reader.view(Height(1)).unwrap().unwrap().validators();
    node.extend(&[&[&format!("power={}", old.total_power())]]);
    for _ in 0..3 {
        home.verify().unwrap();
        let mut block = node.draft(&[], |_| ());
        block.certificate = node.certify(&block.header, &[1, 2, 3], &old);
        node.apply(&block).unwrap();
    }
    let error = home.verify().unwrap_err().to_string();
    assert!(error.contains("at height 4, the certificate is invalid"), "{error}");
}

#[test]
fn verify_refuses_a_signed_header_that_breaks_the_chain() {
    let complaint = |alter: fn(&mut HeaderFields)| {
        let home = Home::new();
        let mut node = home.open().unwrap();
        idle(&mut node, 2);
        node.apply(&node.draft(&[], alter)).unwrap();
        home.verify().unwrap_err().to_string()
    };
    assert!(complaint(|fields| fields.parent.0[0] ^= 1).contains("height 3, the header's parent"));
    assert!(complaint(|fields| fields.time_ms = 2).contains("the header's time"));
    assert!(complaint(|fields| fields.app_hash[0] ^= 1).contains("application hash"));
    assert!(complaint(|fields| fields.view = Hash([0; 32])).contains("names a view"));
}

#[test]
fn an_application_that_cannot_be_brought_in_step_is_refused() {
    let home = keeping(2);
    idle(&mut home.open().unwrap(), 6);
    assert!(home.on(home.disk.clone()).refusal().contains("dropped the blocks below 5"));
    home.app.saved().seen.push("stray".into());
    assert!(home.refusal().contains("hash after height 6"));
    home.app.saved().height = 7;
    assert!(home.refusal().contains("at height 7, but this node's chain ends at 6"));
    let wiped = Home { disk: Default::default(), ..home };
    assert!(wiped.refusal().contains("chain ends at 0"));
    assert!(wiped.disk.files().is_empty());
}

#[test]
fn retention_keeps_what_the_application_has_not_saved_or_asks_for() {
    let earliest = |mut home: Home, saves_until, retain_height| {
        (home.app.saves_until, home.app.retain_height) = (saves_until, retain_height);
        idle(&mut home.open().unwrap(), 10);
        home.open().unwrap().recovered.earliest.0
    };
    assert_eq!(earliest(keeping(3), None, None), 8);
    assert_eq!(earliest(keeping(3), Some(4), None), 5);
    assert_eq!(earliest(keeping(3), None, Some(2)), 2);
    assert_eq!(earliest(keeping(3), None, Some(10)), 8);
    assert_eq!(earliest(Home::new(), None, None), 1);
}

#[test]
fn retention_by_bytes_levels_off() {
    let mut home = Home::new();
    home.config.retention.bytes = Some(400_000);
    let mut node = home.open().unwrap();
    for height in 1..=100 {
        node.extend(&[&[&format!("{height:20000}")]]);
        let on_disk: usize = home.disk.files().values().map(Vec::len).sum();
        assert!(on_disk < 550_000 && (height < 20 || on_disk > 150_000), "{on_disk} at {height}");
    }
    drop(node);
    let found = home.verify().unwrap();
    assert!(found.earliest > Height(70) && found.height == Height(100));
}

#[test]
fn any_height_can_be_read_and_served() {
    let mut home = Home::new();
    home.config.segment_bytes = 1;
    let mut node = home.open().unwrap();
    let large = "x".repeat(65_000);
    let mut blocks = vec![node.extend(&[&[&large, &large, &large]])];
    blocks.extend((0..40).map(|i| node.extend(&[&[&i.to_string()]])));
    for block in &blocks {
        let height = block.header.height;
        assert_eq!(node.reader.body(height).unwrap().unwrap(), block.body);
        assert_eq!(node.reader.commit(height).unwrap().unwrap().0, block.header);
    }
    assert_eq!([0, 42].map(|height| node.reader.commit(Height(height))), [Ok(None), Ok(None)]);

    let mut serve = |height, part| {
        let served =
            node.ask(StorageAction::Serve { link: LinkId(1), height: Height(height), part });
        assert!(matches!(served, Ok(Event::Served { .. })));
        std::mem::take(&mut node.sent)
    };
    let (header, certificate) = (blocks[0].header.clone(), blocks[0].certificate.certificate());
    let part = Part::Chunks { block: header.id(), chunks: ChunkSet::from_iter([2, 90]) };
    assert!(
        matches!(&serve(1, part)[..], [Message::Chunk(chunk)] if chunk.data == blocks[0].body.chunk(2))
    );
    assert_eq!(serve(1, Part::Commit), [Control::Commit { header, certificate }.into()]);
    assert_eq!((serve(2, part), serve(42, Part::Commit)), (vec![], vec![]));
}

#[test]
fn the_index_catches_up_and_names_where_a_transaction_executed() {
    let (dir, mut home) = (tempfile::tempdir().unwrap(), Home::new());
    home.config.dir = dir.path().into();
    home.open().unwrap().extend(&[&["a", "b"]]);
    home.config.index_txs = true;
    let mut node = home.open().unwrap();
    node.extend(&[&["b", "c"]]);
    let find = |tx: &str| node.reader.find_tx(&Sha256::digest(tx).into()).unwrap();
    // Each miss waits for the index a while.
    assert_eq!((0..120).find_map(|_| find("c")), Some((Height(2), 1)));
    assert_eq!([find("b"), find("d")], [Some((Height(1), 1)), None]);
}

#[test]
fn in_strict_mode_the_application_rewrites_and_judges_proposals() {
    let mut home = Home::new();
    Arc::make_mut(&mut home.genesis).params.make_strict();
    let mut node = home.open().unwrap();
    let offered = batches(&[&["a", "b"], &["c", "swap"], &["d"]]);
    let build =
        BodyAction::Build { ticket: 1, height: Height(1), time_ms: 1, batches: offered.clone() };
    let Ok(Event::Built { body, .. }) = node.ask_for_body(build) else { panic!("no body") };
    assert!(body.txs().eq(["a", "b", "c", "swapped", "d"].map(str::as_bytes)));
    assert_eq!([body.batch_ids()[0], body.batch_ids()[2]], [offered[0].id(), offered[2].id()]);
    assert!(matches!(node.next_event(), Ok(Event::Withdrawn(id)) if id == offered[1].id()));

    for (tx, acceptable) in [("good", true), ("bad", false)] {
        let block = node.draft(&[&[tx]], |_| ());
        let assemble =
            BodyAction::Assemble { header: block.header, chunks: vec![block.body.chunk(0)] };
        let mut event = node.ask_for_body(assemble);
        if !acceptable {
            assert!(matches!(event, Ok(Event::Refused(_))));
            event = node.next_event();
        }
        assert!(matches!(event, Ok(Event::Assembled { body: Some(_), .. })));
    }
}
