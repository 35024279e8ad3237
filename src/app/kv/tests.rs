use super::*;
use crate::app::Tx;
use crate::chain::TxId;

pub(super) fn execute(store: &mut KvStore, height: u64, txs: &[&str]) -> Outcome {
    let txs: Vec<_> =
        txs.iter().map(|tx| Tx { bytes: tx.as_bytes(), id: TxId::of(tx.as_bytes()).0 }).collect();
    let (id, proposer) = ([0; 32], [0; 32]);
    let block = Block {
        height,
        id,
        time_ms: 0,
        proposer,
        txs: &txs,
        voters: &[],
        misbehaviour: &[],
        next_view: None,
    };
    store.execute(&block).unwrap()
}

fn get(store: &KvStore, key: &str) -> Option<String> {
    let answer = store.reader().query(&Query { data: key.into(), ..Query::default() }).unwrap();
    (answer.log == "exists").then(|| String::from_utf8(answer.value).unwrap())
}

pub(super) fn fresh() -> (KvStore, tempfile::TempDir) {
    let dir = tempfile::tempdir().unwrap();
    (KvStore::open(dir.path()).unwrap(), dir)
}

#[test]
fn a_transaction_splits_at_its_first_equals_sign() {
    let (mut store, _dir) = fresh();
    let long = format!("{}=v", "k".repeat(MAX_KEY_BYTES + 1));
    let txs = ["a=b=c", "empty=", "bare", "=v", &long];
    let outcome = execute(&mut store, 1, &txs);
    let checks = store.reader().check_txs(&txs.map(str::as_bytes)).unwrap();
    assert!(checks.iter().map(|result| result.code).eq([0, 0, 1, 2, 2]));
    assert!(checks.iter().eq((0..5).map(|index| outcome.txs.get(index))));
    let values = ["a", "empty", "bare", "", &"k".repeat(70_000)].map(|key| get(&store, key));
    assert_eq!(values, [Some("b=c".into()), Some(String::new()), None, None, None]);
}

#[test]
fn the_hash_follows_the_writes_and_their_order_alone() {
    let hash = |txs: &[&str]| execute(&mut fresh().0, 1, txs).app_hash;
    assert_eq!(hash(&["a=1", "bare", "a=2"]), hash(&["a=1", "a=2"]));
    assert_ne!(hash(&["a=1", "a=2"]), hash(&["a=2", "a=1"]));
}

#[test]
fn a_restart_finds_the_last_saved_height_and_nothing_later() {
    let (mut store, dir) = fresh();
    execute(&mut store, 1, &["a=old", "b=1"]);
    store.start_saving().unwrap();
    assert_eq!(get(&store, "b").unwrap(), "1");
    let app_hash = execute(&mut store, 2, &["a=new"]).app_hash;
    store.close().unwrap();
    assert_eq!(get(&store, "a").unwrap(), "new");
    let unsaved = execute(&mut store, 3, &["a=lost"]);
    assert_eq!(store.saved_height, 2);
    drop(store);

    let mut store = KvStore::open(dir.path()).unwrap();
    assert_eq!(store.position().unwrap(), Position::After { height: 2, app_hash });
    assert_eq!([get(&store, "a").unwrap(), get(&store, "b").unwrap()], ["new", "1"]);
    assert_eq!(execute(&mut store, 3, &["a=lost"]), unsaved);
    store.close().unwrap();
    assert_eq!(get(&store, "a").unwrap(), "lost");
}

#[test]
fn a_query_for_an_old_height_is_refused() {
    let (mut store, _dir) = fresh();
    execute(&mut store, 2, &["a=1"]);
    let code = |height| store.reader().query(&Query { height, ..Query::default() }).unwrap().code;
    assert_eq!([0, 1, 2].map(code), [0, 3, 0]);
}

#[test]
fn a_store_whose_creation_was_cut_short_is_made_again() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::create_dir(dir.path().join("db.tmp")).unwrap();
    std::fs::write(dir.path().join("db.tmp/0.jnl"), "").unwrap();
    assert_eq!(KvStore::open(dir.path()).unwrap().position().unwrap(), Position::Empty);
}

#[test]
fn a_snapshot_is_of_its_own_height_and_replaces_all_of_an_older_state() {
    let written = |snapshot: Option<Snapshot>| {
        let mut bytes = Vec::new();
        snapshot.unwrap()(&mut bytes).map(|()| bytes).unwrap()
    };
    let (mut source, _source_dir) = fresh();
    execute(&mut source, 1, &["b=old", "d=4"]);
    source.close().unwrap();
    let app_hash = execute(&mut source, 2, &["b=2", "empty="]).app_hash;
    let frozen = source.snapshot().unwrap();
    execute(&mut source, 3, &["b=later", "later=1"]);
    source.close().unwrap();
    let bytes = written(frozen);
    // Validators of different builds must make the same bytes.
    let pinned =
        b"\x01\0\0\0\x01\0\0\0b\x01\0\0\x002\x01\0\0\0d\x01\0\0\x004\x05\0\0\0empty\0\0\0\0";
    assert_eq!(bytes, pinned);

    let (mut store, dir) = fresh();
    execute(&mut store, 1, &["a=gone", "b=gone", "c=gone", "z=gone"]);
    store.close().unwrap();
    assert!(store.restore(2, &app_hash, &mut &bytes[..bytes.len() - 1]).is_err());
    assert_eq!(get(&store, "b").unwrap(), "gone");
    execute(&mut store, 2, &["unsaved=gone"]);
    store.restore(2, &app_hash, &mut &bytes[..]).unwrap();
    assert_eq!(get(&store, "unsaved"), None);
    drop(store);
    let mut store = KvStore::open(dir.path()).unwrap();
    assert_eq!(store.position().unwrap(), Position::After { height: 2, app_hash });
    let values = ["a", "b", "c", "d", "empty", "later", "z"].map(|key| get(&store, key));
    let expected = [None, Some("2"), None, Some("4"), Some(""), None, None];
    assert_eq!(values, expected.map(|value| value.map(String::from)));
    assert_eq!(written(store.snapshot().unwrap()), bytes);
}
