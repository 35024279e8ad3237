//! A diagnosis as one screen of text.

use console::{measure_text_width, style};

use crate::cli::table::table;
use crate::lab::printable;
use crate::node::rpc::diagnosis::{Diagnosis, LinkState, Pace, ValidatorHealth};
use crate::node::rpc::membership::Status;

/// If they must fit a terminal of so many rows and columns, healthy validators are left out first.
pub fn lines(diagnosis: &Diagnosis, size: Option<(usize, usize)>) -> Vec<String> {
    let mut lines = summary(diagnosis);
    lines.push(String::new());
    let mut validators: Vec<_> = diagnosis.validators.iter().collect();
    let room = size.map_or(usize::MAX, |(rows, columns)| {
        let wrapped = |line: &String| measure_text_width(line).div_ceil(columns.max(1)).max(1);
        // The headings, the count of the rest, and the cursor take a row each.
        rows.saturating_sub(lines.iter().map(wrapped).sum::<usize>() + 3)
    });
    let hidden = validators.len().saturating_sub(room);
    if hidden > 0 {
        validators.sort_by_key(|validator| !is_troubled(validator));
        validators.truncate(room);
    }
    let total: f64 = diagnosis.validators.iter().map(|it| it.power.0 as f64).sum();
    let rows = validators.into_iter().map(|validator| row(validator, total));
    lines.extend(table("VALIDATOR POWER STATUS VOTES LINK HEIGHT", rows));
    lines.extend((hidden > 0).then(|| format!("and {hidden} more")));
    lines
}

fn summary(diagnosis: &Diagnosis) -> Vec<String> {
    let Diagnosis { chain_id, height, executed_height, round, view, mempool_txs, .. } = diagnosis;
    let Pace { blocks_per_s, tps, latency_ms } = diagnosis.pace;
    let own = diagnosis.validators.iter().find(|validator| validator.link == LinkState::Own);
    let node =
        own.map_or(format!("Full node {:.8}", diagnosis.id), |it| format!("Validator {}", it.name));
    let verdict = if diagnosis.ready { style("ready").green() } else { style("NOT READY").red() };
    let latency = latency_ms.map_or("-".into(), |ms| format!("{ms:.0} ms from proposal to commit"));
    let mut lines = vec![
        format!("{} of {}: {}", printable(&node), printable(&chain_id.0), verdict.bold()),
        format!("height   {height} (executed {executed_height}), round {round}, view {view}"),
        format!("rate     {blocks_per_s:.1} blocks/s, {tps:.0} tps, {mempool_txs} in the mempool"),
        format!("latency  {latency}"),
        String::new(),
    ];
    for problem in &diagnosis.problems {
        let kind = style(printable(&problem.kind)).red().bold();
        lines.push(format!("{kind}: {}", printable(&problem.message)));
    }
    if diagnosis.problems.is_empty() {
        let calm = if diagnosis.ready {
            "Nothing is wrong."
        } else {
            "It is not level with its peers yet."
        };
        lines.push(calm.into());
    }
    lines
}

fn is_troubled(validator: &ValidatorHealth) -> bool {
    validator.status == Status::Suspended
        || validator.missing == Some(true)
        || validator.link == LinkState::Down
}

fn row(validator: &ValidatorHealth, total_power: f64) -> Vec<String> {
    let alarming = |word: &str| style(word).red().to_string();
    let status = match validator.status {
        Status::Active => "active".into(),
        Status::Suspended => alarming("suspended"),
    };
    let votes = match validator.missing {
        Some(true) => alarming("missing"),
        Some(false) => "ok".into(),
        None => "-".into(),
    };
    let link = match (validator.link, validator.rtt_ms) {
        (LinkState::Own, _) => "this node".into(),
        (LinkState::Up, Some(ms)) => format!("up, {ms:.1} ms"),
        (LinkState::Up, None) => "up".into(),
        (LinkState::Down, _) => alarming("down"),
        (LinkState::None, _) => "-".into(),
    };
    vec![
        console::truncate_str(&printable(&validator.name), 28, "…").into_owned(),
        format!("{:.1}%", 100.0 * validator.power.0 as f64 / total_power),
        status,
        votes,
        link,
        validator.height.map_or("-".into(), |height| height.to_string()),
    ]
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_large_network_fits_the_terminal_with_its_troubled_validators_first() {
        let id = "00".repeat(32);
        let validator = |index: u16| {
            json!({ "index": index, "id": id, "name": format!("v{index}\x1b[2J"), "power": 1,
                    "status": "active", "missing": index == 77, "link": "none" })
        };
        let diagnosis: Diagnosis = serde_json::from_value(json!({
            "version": 1, "chain_id": "c", "id": id, "ready": true, "problems": [], "height": 5,
            "executed_height": 5, "round": 0, "view": 0, "mempool_txs": 0, "blocks_per_s": 1,
            "tps": 0, "validators": (0..100).map(validator).collect::<Vec<_>>(),
        }))
        .unwrap();
        let screen = lines(&diagnosis, Some((24, 80)));
        assert_eq!((screen.len(), screen[22].as_str()), (23, "and 86 more"));
        assert!(screen[8].starts_with("v77") && !screen.concat().contains("\x1b[2J"));
        assert_eq!(lines(&diagnosis, None).len(), 108);
    }
}
