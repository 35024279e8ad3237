//! A CometBFT genesis, in CometBFT's own layout or in that of the Cosmos SDK.

use std::cmp::Reverse;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use crate::app::{Abci, ChainStart, Validator};
use crate::chain::{
    AppParams, ChainId, Entry, GENESIS_VERSION, Genesis, Height, Imported, NodeId, Params, Power,
};
use crate::lab::testnet::unix_ms;
use crate::text::json::Shape;
use crate::text::parse_time;

/// For each part of the file that is parsed. The gentxs of the most validators take under half of it.
const PART: Shape = Shape { max_depth: 32, max_values: 300_000 };

/// The Cosmos SDK's default, in tokens for each unit of power.
const POWER_REDUCTION: u128 = 1_000_000;

/// The year by which the SDK reckons `blocks_per_year`.
const YEAR_MS: u64 = 8766 * 3_600_000;

/// CometBFT's defaults.
const BLOCK_BYTES: u32 = 22_020_096;
const TX_BYTES: u32 = 1 << 20;
const BLOCK_TIME: Duration = Duration::from_secs(1);

/// The most that Duet's genesis allows.
const MAX_BLOCK_BYTES: u32 = 64_000_000;

/// The SDK takes a validator update to be in force two heights on, and a pipeline can be no deeper.
const PIPELINE_HEIGHTS: u32 = 2;

pub struct CometGenesis {
    pub chain_id: ChainId,
    pub time_ms: u64,
    /// With their names, where those are known.
    validators: Vec<(Validator, String)>,
    imported: Imported,
    app_state: String,
    /// The time between blocks that the SDK's minting assumes.
    pub minting_block_time: Option<Duration>,
}

/// How an imported chain makes its blocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pace {
    pub pipelined: bool,
    pub block_time: Option<Duration>,
}

#[derive(Deserialize)]
#[serde(expecting = "a genesis, which is an object with a chain_id")]
struct File<'a> {
    chain_id: String,
    genesis_time: String,
    initial_height: Option<&'a RawValue>,
    /// The SDK's layout has the next two in here, as `params` and `validators`.
    consensus: Option<&'a RawValue>,
    consensus_params: Option<&'a RawValue>,
    validators: Option<&'a RawValue>,
    #[serde(borrow)]
    app_state: Option<&'a RawValue>,
}

/// Two modules of the SDK's state. The rest, which may be huge, is skipped.
#[derive(Default, Deserialize)]
struct SdkState<'a> {
    #[serde(borrow)]
    genutil: Option<&'a RawValue>,
    mint: Option<&'a RawValue>,
}

fn parse_part(part: Option<&RawValue>, name: &str) -> Result<Value> {
    let json = part.map_or("null", RawValue::get);
    PART.parse(json.as_bytes()).with_context(|| format!("cannot read {name}"))
}

/// Go writes a 64-bit integer as a number in some places, and as a string in others.
fn integer(value: &Value, name: &str, default: i64) -> Result<i64> {
    let number = value.as_i64().or_else(|| value.as_str()?.trim().parse().ok());
    let number = number.or(value.is_null().then_some(default));
    number.with_context(|| format!("{name} is not a whole number"))
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn time_ms(text: &str) -> Result<u64> {
    // Go's zero time, which CometBFT takes for "now".
    if text.starts_with("0001-") {
        return Ok(0);
    }
    let time = parse_time(text).with_context(|| {
        format!("genesis_time is {text:.60?}; write it as in 2026-01-31T12:00:00Z")
    })?;
    Ok(unix_ms(time))
}

fn consensus_params(params: &Value) -> Result<AppParams> {
    let defaults = AppParams::with_max_bytes(BLOCK_BYTES);
    let field = |section: &str, key: &str, default| {
        integer(&params[section][key], &format!("the consensus parameter {section}.{key}"), default)
    };
    ensure!(
        field("abci", "vote_extensions_enable_height", 0)? == 0,
        "it enables vote extensions, which Duet does not offer; set vote_extensions_enable_height to 0"
    );
    let key_types = items(&params["validator"]["pub_key_types"]).filter_map(Value::as_str);
    let key_types: Vec<_> = key_types.map(String::from).collect();
    Ok(AppParams {
        max_bytes: field("block", "max_bytes", defaults.max_bytes)?,
        max_gas: field("block", "max_gas", defaults.max_gas)?,
        evidence_max_age_blocks: field(
            "evidence",
            "max_age_num_blocks",
            defaults.evidence_max_age_blocks,
        )?,
        evidence_max_age_ns: field("evidence", "max_age_duration", defaults.evidence_max_age_ns)?,
        evidence_max_bytes: field("evidence", "max_bytes", defaults.evidence_max_bytes)?,
        pub_key_types: if key_types.is_empty() { defaults.pub_key_types } else { key_types },
        app_version: field("version", "app", 0)?.try_into().context("version.app is negative")?,
    })
}

fn public_key(kind: &Value, key: &Value) -> Result<[u8; 32]> {
    let kind = kind.as_str().unwrap_or_default();
    ensure!(
        kind.to_lowercase().contains("ed25519"),
        "its key is of type {kind:.60?}, and Duet takes only Ed25519"
    );
    let bytes = key.as_str().and_then(|key| BASE64_STANDARD.decode(key).ok());
    bytes.and_then(|bytes| bytes.try_into().ok()).context("its key is not 32 bytes in base64")
}

fn listed_validator(listed: &Value) -> Result<(Validator, String)> {
    let name = listed["name"].as_str().unwrap_or_default();
    let read = || {
        let id = public_key(&listed["pub_key"]["type"], &listed["pub_key"]["value"])?;
        let power = integer(&listed["power"], "its power", 0)?
            .try_into()
            .context("its power is negative")?;
        anyhow::Ok((Validator { id, power }, name.into()))
    };
    read().with_context(|| format!("validator {name:.80?}"))
}

fn gentx_validator(message: &Value) -> Result<(Validator, String)> {
    let name = message["description"]["moniker"].as_str().unwrap_or_default();
    let read = || {
        let id = public_key(&message["pubkey"]["@type"], &message["pubkey"]["key"])?;
        let tokens = message["value"]["amount"].as_str().and_then(|it| it.parse::<u128>().ok());
        let power = tokens.context("its stake is not a whole number")? / POWER_REDUCTION;
        anyhow::Ok((Validator { id, power: power.try_into().unwrap_or(u64::MAX) }, name.into()))
    };
    read().with_context(|| format!("the gentx of {name:.80?}"))
}

impl CometGenesis {
    pub fn parse(text: &str) -> Result<Self> {
        let file: File<'_> =
            serde_json::from_str(text).map_err(|error| anyhow!("{:.300}", error.to_string()))?;
        let (params, listed) = match parse_part(file.consensus, "consensus")? {
            Value::Null => (
                parse_part(file.consensus_params, "consensus_params")?,
                parse_part(file.validators, "validators")?,
            ),
            consensus => (consensus["params"].clone(), consensus["validators"].clone()),
        };
        let app_state = file.app_state.map_or("", RawValue::get);
        let sdk: SdkState<'_> = serde_json::from_str(app_state).unwrap_or_default();
        let mut validators = items(&listed).map(listed_validator).collect::<Result<Vec<_>>>()?;
        let lists_validators = !validators.is_empty();
        if !lists_validators {
            let genutil = parse_part(sdk.genutil, "app_state.genutil")?;
            let messages = items(&genutil["gen_txs"]).flat_map(|tx| items(&tx["body"]["messages"]));
            let creations =
                messages.filter(|it| it["@type"] == "/cosmos.staking.v1beta1.MsgCreateValidator");
            validators = creations.map(gentx_validator).collect::<Result<_>>()?;
        }
        validators.retain(|(validator, _)| validator.power > 0);
        let initial_height = parse_part(file.initial_height, "initial_height")?;
        let initial_height = u64::try_from(integer(&initial_height, "initial_height", 1)?);
        let mint = parse_part(sdk.mint, "app_state.mint").unwrap_or_default();
        let per_year = integer(&mint["params"]["blocks_per_year"], "", 0).ok();
        Ok(Self {
            chain_id: ChainId(file.chain_id),
            time_ms: time_ms(&file.genesis_time)?,
            validators,
            imported: Imported {
                initial_height: Height(
                    initial_height.context("initial_height is negative")?.max(1),
                ),
                lists_validators,
                consensus_params: consensus_params(&params)?,
            },
            app_state: app_state.into(),
            minting_block_time: per_year
                .and_then(|blocks| YEAR_MS.checked_div(blocks.try_into().ok()?))
                .map(|ms| Duration::from_millis(ms.max(1))),
        })
    }

    /// Takes the validators from InitChain, if it returns any. Nothing is committed.
    pub fn ask_application(&mut self, address: &str) -> Result<()> {
        let validators: Vec<_> = self.validators.iter().map(|(validator, _)| *validator).collect();
        let start = ChainStart {
            chain_id: &self.chain_id.0,
            time_ms: self.time_ms,
            validators: &validators,
            app_state: &self.app_state,
            imported: Some(&self.imported),
            ..ChainStart::default()
        };
        let (_, wanted) = Abci::connect(address)
            .and_then(|mut app| app.start_chain(&start))
            .map_err(|error| anyhow!("the application failed to start the chain: {error}"))?;
        if !wanted.is_empty() {
            let name = |wanted: &Validator| {
                let known = self.validators.iter().find(|(validator, _)| validator.id == wanted.id);
                known.map(|(_, name)| name.clone()).unwrap_or_default()
            };
            self.validators = wanted.iter().map(|it| (*it, name(it))).collect();
        }
        Ok(())
    }

    /// The validators that none of `entries` is for, as people know them.
    pub fn lacking(&self, entries: &[Entry]) -> Vec<String> {
        let lacking = self
            .validators
            .iter()
            .filter(|(it, _)| entries.iter().all(|entry| entry.id.0 != it.id));
        lacking
            .map(|(it, name)| format!("{name:.80?} (key {})", BASE64_STANDARD.encode(it.id)))
            .collect()
    }

    /// The validators' entries with their powers, in an order that does not depend on that of `entries`.
    pub fn members(&self, entries: &[Entry]) -> Result<Vec<Entry>> {
        ensure!(
            !self.validators.is_empty(),
            "the genesis has no validators and no gentxs; collect the gentxs first, or add --abci to \
             ask the application"
        );
        if let lacking @ [_, ..] = &self.lacking(entries)[..] {
            bail!("there is no entry for {}", lacking.join(", "));
        }
        let member = |(validator, _): &(Validator, _)| {
            let entry = entries.iter().find(|entry| entry.id == NodeId(validator.id))?;
            Some(Entry { power: Power(validator.power), ..entry.clone() })
        };
        let mut members: Vec<_> = self.validators.iter().filter_map(member).collect();
        members.sort_by_key(|entry| (Reverse(entry.power), entry.id));
        Ok(members)
    }

    /// Sets what the application expects of blocks.
    pub fn shape(&self, params: &mut Params, pace: Pace) {
        if !pace.pipelined {
            params.make_strict();
        }
        let consensus = &mut params.consensus;
        for heights in
            [&mut consensus.window, &mut consensus.execution_lag, &mut consensus.view_delay]
        {
            *heights = (*heights).min(PIPELINE_HEIGHTS);
        }
        let time = pace.block_time.or(self.minting_block_time).unwrap_or(BLOCK_TIME);
        let gap_ms = u32::try_from(time.as_millis()).unwrap_or(u32::MAX);
        (consensus.min_block_gap_ms, consensus.heartbeat_ms) = (gap_ms, gap_ms);
        let wanted = u32::try_from(self.imported.consensus_params.max_bytes).unwrap_or(u32::MAX);
        // Governance can raise the size up to this.
        consensus.max_block_bytes = wanted.clamp(BLOCK_BYTES, MAX_BLOCK_BYTES);
        consensus.max_tx_bytes = TX_BYTES;
        params.membership.suspend = true;
    }

    /// Makes `genesis`, which has the members, that of this chain.
    pub fn fill(self, genesis: &mut Genesis) {
        (genesis.version, genesis.chain_id, genesis.time_ms) =
            (GENESIS_VERSION, self.chain_id, self.time_ms);
        (genesis.app_state, genesis.imported) = (self.app_state, Some(self.imported));
    }
}
