//! What the commit log holds for an imported chain, against the digests that version 2 gave.

use super::{Absentees, BlockResults, State};
use crate::chain::{Genesis, Hash, Power, ValidatorUpdate};

const GENESIS: &str = include_str!("../../../tests/releases/2/genesis.json");
const DIGESTS: &str = include_str!("../../../tests/releases/2/stored.txt");

#[test]
fn checkpoints_and_results_of_version_2_stay_as_they_are() {
    let genesis: Genesis = serde_json::from_str(GENESIS).unwrap();
    let (state, id) = (State::at_genesis(&genesis, vec![1]), genesis.validators[0].id);
    let awaited = vec![ValidatorUpdate { id, power: Power(2) }];
    let results = BlockResults {
        app_hash: vec![3],
        txs_root: Some([4; 32]),
        params: state.params.clone(),
        absentees: Absentees { silent: vec![id], awaited },
        ..BlockResults::default()
    };
    let stored = [("checkpoint", state.encode().unwrap()), ("results", results.encode().unwrap())];
    let lines = stored.map(|(name, bytes)| format!("{} {name}\n", hex::encode(Hash::of(&bytes).0)));
    assert_eq!(lines.concat(), DIGESTS);
}
