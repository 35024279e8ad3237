//! The application: accounts in memory, and a snapshot on disk now and then.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, RwLock, RwLockReadGuard, RwLockWriteGuard};

use borsh::{BorshDeserialize, BorshSerialize};
use duet::app::{
    Answer, AppError, AppInfo, AppReader, Application, Attribute, Block, ChainStart, Event,
    Outcome, Position, Query, Saved, Snapshot, TxResult,
};

use super::transfer::{AccountId, Transfer};

const CODESPACE: &str = "transfers";
const SNAPSHOT_VERSION: u8 = 1;
/// After a crash the node replays at most this many blocks.
const SNAPSHOT_HEIGHTS: u64 = 1000;

#[derive(Clone, Copy, Default, BorshSerialize, BorshDeserialize, serde::Serialize)]
struct Account {
    balance: u64,
    nonce: u64,
}

#[derive(Default, BorshSerialize, BorshDeserialize)]
struct State {
    chain_id: String,
    height: u64,
    app_hash: [u8; 32],
    accounts: BTreeMap<AccountId, Account>,
}

impl State {
    fn account(&self, id: &AccountId) -> Account {
        self.accounts.get(id).copied().unwrap_or_default()
    }

    /// Changes an account, and folds the change into the hash.
    fn update(&mut self, id: AccountId, change: impl FnOnce(&mut Account)) {
        let account = self.accounts.entry(id).or_default();
        change(account);
        let entry = [&id[..], &account.balance.to_le_bytes(), &account.nonce.to_le_bytes()];
        self.app_hash = blake3::keyed_hash(&self.app_hash, &entry.concat()).into();
    }

    /// The transfer in `tx`, if it could execute now or after others of its sender.
    fn check(&self, transfer: Option<Transfer>) -> Result<Transfer, (u32, String)> {
        let transfer =
            transfer.ok_or((1, "not a transfer that its sender signed for this chain".into()))?;
        let Account { balance, nonce } = self.account(&transfer.from);
        if transfer.nonce < nonce {
            Err((2, format!("the sender's next nonce is {nonce}")))
        } else if !(1..=balance).contains(&transfer.amount) {
            Err((3, format!("the amount must be from 1 to the sender's balance, {balance}")))
        } else {
            Ok(transfer)
        }
    }

    fn apply(&mut self, transfer: Option<Transfer>) -> Result<Event, (u32, String)> {
        let Transfer { from, to, amount, nonce, .. } = self.check(transfer)?;
        let next = self.account(&from).nonce;
        if nonce != next {
            return Err((2, format!("the sender's next nonce is {next}")));
        }
        self.update(from, |sender| {
            *sender = Account { balance: sender.balance - amount, nonce: next + 1 }
        });
        // No sum overflows, because the total supply fits.
        self.update(to, |receiver| receiver.balance += amount);
        let pairs =
            [("from", hex::encode(from)), ("to", hex::encode(to)), ("amount", amount.to_string())];
        let attributes =
            pairs.map(|(key, value)| Attribute { key: key.into(), value, index: true });
        Ok(Event { kind: "transfer".into(), attributes: attributes.into() })
    }
}

fn failure((code, log): (u32, String)) -> TxResult {
    TxResult::failure(CODESPACE, code, log)
}

/// The state, as both execution and clients reach it.
struct Accounts(RwLock<State>);

impl Accounts {
    fn read(&self) -> RwLockReadGuard<'_, State> {
        self.0.read().expect("a panic ends the process")
    }

    fn write(&self) -> RwLockWriteGuard<'_, State> {
        self.0.write().expect("a panic ends the process")
    }

    /// Signatures take most of the time, so they are checked without the lock.
    fn open<'a>(&self, txs: impl Iterator<Item = &'a [u8]>) -> Vec<Option<Transfer>> {
        let chain_id = self.read().chain_id.clone();
        txs.map(|tx| Transfer::open(tx, &chain_id)).collect()
    }
}

pub struct Bank {
    accounts: Arc<Accounts>,
    dir: PathBuf,
    saved_height: u64,
}

impl Bank {
    pub fn open(dir: &Path) -> Result<Self, AppError> {
        let path = dir.join("snapshot");
        let state = match fs::read(&path).map(|bytes| borsh::from_slice(&bytes)) {
            Ok(Ok((SNAPSHOT_VERSION, state))) => state,
            Err(error) if error.kind() == ErrorKind::NotFound => State::default(),
            Ok(_) => {
                return Err(format!("{} is damaged or of another version", path.display()).into());
            }
            Err(error) => return Err(format!("cannot read {}: {error}", path.display()).into()),
        };
        let saved_height = state.height;
        Ok(Self { accounts: Arc::new(Accounts(RwLock::new(state))), dir: dir.into(), saved_height })
    }

    /// A crash leaves either the old snapshot or the new one.
    fn save(&mut self) -> Result<(), AppError> {
        let (state, draft) = (self.accounts.read(), self.dir.join("snapshot.tmp"));
        let mut file = File::create(&draft)?;
        file.write_all(&borsh::to_vec(&(SNAPSHOT_VERSION, &*state))?)?;
        file.sync_all()?;
        fs::rename(draft, self.dir.join("snapshot"))?;
        File::open(&self.dir)?.sync_all()?;
        self.saved_height = state.height;
        Ok(())
    }
}

impl Application for Bank {
    fn position(&mut self) -> Result<Position, AppError> {
        Ok(match *self.accounts.read() {
            State { height: 0, .. } => Position::Empty,
            State { height, app_hash, .. } => Position::After { height, app_hash: app_hash.into() },
        })
    }

    /// `app_state` is a JSON object from each account's key, in hexadecimal, to its balance.
    fn init_chain(&mut self, start: &ChainStart<'_>) -> Result<Vec<u8>, AppError> {
        let balances: BTreeMap<String, u64> =
            serde_json::from_str(start.app_state).map_err(|error| {
                format!(r#"the genesis's app_state must be like {{"ACCOUNT": 100}}: {error}"#)
            })?;
        let (mut state, mut supply) =
            (State { chain_id: start.chain_id.into(), ..State::default() }, 0u64);
        for (account, balance) in balances {
            let id = hex::FromHex::from_hex(&account)
                .map_err(|_| format!("{account:?} is no account"))?;
            supply = supply.checked_add(balance).ok_or("the balances add up to over 2^64")?;
            state.update(id, |account| account.balance += balance);
        }
        *self.accounts.write() = state;
        Ok(self.accounts.read().app_hash.into())
    }

    fn execute(&mut self, block: &Block<'_>) -> Result<Outcome, AppError> {
        let transfers = self.accounts.open(block.txs.iter().map(|tx| tx.bytes));
        let (mut state, mut outcome) = (self.accounts.write(), Outcome::default());
        for (index, transfer) in transfers.into_iter().enumerate() {
            let success = |event| TxResult { events: vec![event], ..TxResult::default() };
            outcome.txs.set(index, state.apply(transfer).map_or_else(failure, success));
        }
        state.height = block.height;
        Ok(Outcome { app_hash: state.app_hash.into(), ..outcome })
    }

    fn commit(&mut self) -> Result<Saved, AppError> {
        if self.accounts.read().height >= self.saved_height + SNAPSHOT_HEIGHTS {
            self.save()?;
        }
        Ok(Saved { height: self.saved_height, retain_height: None })
    }

    fn commits_in_groups(&self) -> bool {
        true
    }

    /// This state is small, so a copy freezes it.
    fn snapshot(&mut self) -> Result<Option<Snapshot>, AppError> {
        let bytes = borsh::to_vec(&(SNAPSHOT_VERSION, &*self.accounts.read()))?;
        Ok(Some(Box::new(move |out| Ok(out.write_all(&bytes)?))))
    }

    fn restore(&mut self, _: u64, _: &[u8], mut snapshot: &mut dyn Read) -> Result<(), AppError> {
        let (SNAPSHOT_VERSION, state) = borsh::from_reader(&mut snapshot)? else {
            return Err("the snapshot is of another version".into());
        };
        *self.accounts.write() = state;
        self.save()
    }

    fn close(&mut self) -> Result<(), AppError> {
        self.save()
    }

    fn reader(&self) -> Arc<dyn AppReader> {
        self.accounts.clone()
    }
}

impl AppReader for Accounts {
    fn info(&self) -> Result<AppInfo, AppError> {
        let State { height, app_hash, .. } = *self.read();
        Ok(AppInfo {
            name: CODESPACE.into(),
            height,
            app_hash: app_hash.into(),
            ..AppInfo::default()
        })
    }

    /// `data` is an account's key. The value is its balance and next nonce, in JSON.
    fn query(&self, query: &Query) -> Result<Answer, AppError> {
        let state = self.read();
        let answer = Answer { key: query.data.clone(), height: state.height, ..Answer::default() };
        match query.data[..].try_into() {
            Ok(id) if [0, state.height].contains(&query.height) => {
                Ok(Answer { value: serde_json::to_vec(&state.account(id))?, ..answer })
            }
            _ => {
                let log = "give an account's 32 bytes as data, and no height".into();
                Ok(Answer { code: 4, codespace: CODESPACE.into(), log, ..answer })
            }
        }
    }

    fn check_txs(&self, txs: &[&[u8]]) -> Result<Vec<TxResult>, AppError> {
        let (transfers, state) = (self.open(txs.iter().copied()), self.read());
        let check = |transfer| state.check(transfer).err().map(failure).unwrap_or_default();
        Ok(transfers.into_iter().map(check).collect())
    }
}
