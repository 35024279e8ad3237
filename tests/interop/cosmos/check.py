"""Takes a Cosmos SDK chain through its life on Duet: check.py strict|pipelined."""

import json
import shutil
import signal
import sys
import time
import urllib.parse
from collections.abc import Iterable
from typing import Any

from chain import (
    ABCI,
    CACHE,
    CHAIN_ID,
    CLIENT,
    DUET,
    KEYRING,
    REST,
    VALIDATORS,
    Chain,
    run,
    temporary_chain,
    until,
)

FULL_NODE, NEWCOMER = 4, 5
BLOCK_MS = 500
MAX_GAS, TRANSFER_GAS = 3_000_000, 150_000
UPGRADE = "next"
UPGRADED = {"SIMD_KNOWS_UPGRADE": UPGRADE}


def shorten_periods(genesis: Any) -> None:
    state = genesis["app_state"]
    # A newcomer is absent until it has measured its links, and half of the window must cover that.
    state["slashing"]["params"] |= {"signed_blocks_window": "40", "downtime_jail_duration": "60s"}
    state["gov"]["params"] |= {"voting_period": "10s", "expedited_voting_period": "5s"}


def query(chain: Chain, *args: object) -> Any:
    return json.loads(chain.simd(0, "query", *args, "--node", chain.url(FULL_NODE), "-o", "json"))


def send(chain: Chain, signer: int, *args: object) -> str:
    """Broadcasts through the full node, and returns the hash."""
    flags = ["--from=key", KEYRING, "--chain-id", CHAIN_ID, "--gas=900000", "-y", "-o", "json"]
    reply = json.loads(chain.simd(signer, "tx", *args, *flags, "--node", chain.url(FULL_NODE)))
    assert reply["code"] == 0, reply
    return str(reply["txhash"])


def succeeds(chain: Chain, tx: str) -> int:
    found = until(f"transaction {tx}", lambda: chain.rpc(FULL_NODE, f"tx?hash=0x{tx}"))
    assert found["tx_result"]["code"] == 0, found["tx_result"]["log"]
    return int(found["height"])


def transfer(chain: Chain, nodes: Iterable[int], accounts: int, each: int, rate: int = 0) -> Any:
    report = chain.transfers(nodes, accounts, each, rate)
    assert report["failed"] == 0, report
    return report


def agree(chain: Chain) -> None:
    """Every node passes the foremost, with the same block and the same state there."""
    nodes = [node for node in chain.nodes if f"node{node}" in chain.processes]
    height = until("all nodes", lambda: max(map(chain.height, nodes))) + 3
    chain.reach(height, nodes)
    hashes = {
        (
            chain.rpc(node, f"commit?height={height}")["signed_header"]["commit"]["block_id"][
                "hash"
            ],
            chain.rpc(node, f"block_results?height={height}")["app_hash"],
        )
        for node in nodes
    }
    assert len(hashes) == 1, hashes


def transfers_keep_their_order(chain: Chain) -> None:
    assert transfer(chain, [FULL_NODE], 1, 1000)["transfers"] == 1000
    assert transfer(chain, range(FULL_NODE + 1), 5, 100, rate=200)["transfers"] == 500


def stock_clients_work(chain: Chain) -> None:
    to = chain.account(1)
    tx = send(chain, 0, "bank", "send", "key", to, "7stake")
    height = succeeds(chain, tx)
    assert int(query(chain, "tx", tx)["height"]) == height
    paid = f"transfer.recipient='{to}'"
    assert [it["txhash"] for it in query(chain, "txs", "--query", paid)["txs"]] == [tx]
    assert int(query(chain, "block", "--type=height", height)["header"]["height"]) == height
    assert len(query(chain, "blocks", "--query", f"block.height={height}")["blocks"]) == 1

    def rest(route: str) -> Any:
        return chain.get(FULL_NODE, REST, f"cosmos/{route}")

    assert int(rest(f"tx/v1beta1/txs/{tx}")["tx_response"]["height"]) == height
    assert rest(f"tx/v1beta1/txs?query={urllib.parse.quote(paid)}")["total"] == "1"
    assert len(rest(f"base/tendermint/v1beta1/blocks/{height}")["block"]["data"]["txs"]) == 1
    assert len(rest("base/tendermint/v1beta1/validatorsets/latest")["validators"]) == VALIDATORS
    assert rest(f"bank/v1beta1/balances/{to}")["balances"][0]["amount"].endswith("7")

    export = ["keys", "export", "key", "--unarmored-hex", "--unsafe", KEYRING]
    key = chain.simd(FULL_NODE, *export, stdin="y\n")
    run("node", CACHE / "cosmjs/check.mjs", chain.url(FULL_NODE), key)
    run(CLIENT, "routes", chain.url(FULL_NODE))


def create_validator(chain: Chain, node: int) -> None:
    description = {
        "pubkey": json.loads(chain.simd(node, "comet", "show-validator")),
        "amount": "50000000stake",
        "moniker": f"node{node}",
        "commission-rate": "0.1",
        "commission-max-rate": "0.2",
        "commission-max-change-rate": "0.01",
        "min-self-delegation": "1",
    }
    path = chain.folder / "validator.json"
    path.write_text(json.dumps(description))
    succeeds(chain, send(chain, node, "staking", "create-validator", path))


def is_jailed(chain: Chain, operator: str) -> bool:
    route = f"cosmos/staking/v1beta1/validators/{operator}"
    return bool(chain.get(0, REST, route)["validator"]["jailed"])


def newcomer_votes(chain: Chain) -> bool:
    """Its signature is in its own certificate of the last block, and it has proposed that block."""
    address = chain.rpc(NEWCOMER, "status")["validator_info"]["address"]
    signed = chain.rpc(NEWCOMER, "commit")["signed_header"]
    validators = chain.rpc(NEWCOMER, f"validators?height={signed['header']['height']}")[
        "validators"
    ]
    signers = signed["commit"]["certificate"]["signers"]
    voted = any(it["address"] == address and it["index"] in signers for it in validators)
    return voted and signed["header"]["proposer_address"] == address


def staking_decides_who_validates(chain: Chain) -> None:
    try:
        run(DUET, "net", "leave", "--home", chain.home(0))
        raise AssertionError("a validator left without the application")
    except RuntimeError as refusal:
        assert "the application alone decides power" in str(refusal)

    chain.start([NEWCOMER])
    until("the newcomer", lambda: chain.height(NEWCOMER))
    run(DUET, "net", "join", "--home", chain.home(NEWCOMER))
    create_validator(chain, NEWCOMER)
    until("the newcomer's vote", lambda: newcomer_votes(chain))

    # The full node stakes, and never asks to join.
    create_validator(chain, FULL_NODE)
    chain.kill(f"node{NEWCOMER}", f"app{NEWCOMER}")
    operators = [chain.account(node, "val") for node in chain.nodes]
    expected = [node >= VALIDATORS for node in chain.nodes]
    until("the jailing", lambda: [is_jailed(chain, it) for it in operators] == expected)
    until("the view without it", lambda: chain.rpc(0, "validators")["total"] == str(VALIDATORS))

    chain.start([NEWCOMER])
    agree(chain)


def a_jailed_validator_comes_back(chain: Chain) -> None:
    """The SDK's shortest term is a minute, so other checks run meanwhile."""

    def is_served() -> bool:
        infos = chain.get(0, REST, "cosmos/slashing/v1beta1/signing_infos")["info"]
        now = chain.rpc(0, "status")["sync_info"]["latest_block_time"]
        return all(info["jailed_until"][:19] < now[:19] for info in infos)

    until("the end of the term", is_served)
    succeeds(chain, send(chain, NEWCOMER, "slashing", "unjail"))
    until("the newcomer's vote after jail", lambda: newcomer_votes(chain))


def pass_proposal(chain: Chain, *messages: dict[str, Any]) -> None:
    authority = query(chain, "auth", "module-account", "gov")["account"]["value"]["address"]
    proposal = {
        "messages": [message | {"authority": authority} for message in messages],
        "deposit": "10000000stake",
        "title": "A change",
        "summary": "A change",
    }
    path = chain.folder / "proposal.json"
    path.write_text(json.dumps(proposal))
    succeeds(chain, send(chain, 0, "gov", "submit-proposal", path))
    for tx in [send(chain, node, "gov", "vote", 1, "yes") for node in range(VALIDATORS)]:
        succeeds(chain, tx)

    def status() -> Any:
        return chain.get(0, REST, "cosmos/gov/v1/proposals/1")["proposal"]["status"]

    until("the end of the vote", lambda: status() != "PROPOSAL_STATUS_VOTING_PERIOD")
    assert status() == "PROPOSAL_STATUS_PASSED"


def governance_changes_parameters_and_upgrades(chain: Chain) -> None:
    before = chain.height(0)
    upgrade_height = before + 50
    params = chain.get(0, REST, "cosmos/consensus/v1/params")["params"]
    change = {
        "@type": "/cosmos.consensus.v1.MsgUpdateParams",
        "block": params["block"] | {"max_gas": str(MAX_GAS)},
        "evidence": params["evidence"],
        "validator": params["validator"],
        # Duet has none to offer, and must go on all the same.
        "abci": {"vote_extensions_enable_height": str(upgrade_height + 2)},
    }
    plan = {"name": UPGRADE, "height": str(upgrade_height)}
    pass_proposal(
        chain, change, {"@type": "/cosmos.upgrade.v1beta1.MsgSoftwareUpgrade", "plan": plan}
    )

    for node in chain.nodes:
        assert chain.processes[f"node{node}"].wait(timeout=90) == 1
        assert f"failed to execute height {upgrade_height}" in chain.log(f"node{node}")
    chain.kill(*chain.processes)
    chain.start(chain.nodes, **UPGRADED)
    chain.reach(upgrade_height + 3, chain.nodes)
    assert int(query(chain, "upgrade", "applied", UPGRADE)["height"]) == upgrade_height

    for route, gas in [(f"consensus_params?height={before}", -1), ("consensus_params", MAX_GAS)]:
        assert int(chain.rpc(0, route)["consensus_params"]["block"]["max_gas"]) == gas
    sent = transfer(chain, [FULL_NODE, 0, 1], 3, 40)
    assert sent["most_in_a_block"] == MAX_GAS // TRANSFER_GAS, sent


def restart_node_alone(chain: Chain, node: int) -> None:
    """If it died in the middle of a block, it must say that the application needs a restart too."""
    name = f"node{node}"
    chain.start_node(node)
    until(name, lambda: chain.processes[name].poll() is not None or chain.height(node))
    if chain.processes[name].poll() is not None:
        assert "restart the application" in chain.log(name).splitlines()[-1]
        print(f"  {name} asked for a restart of its application")
        chain.kill(name, f"app{node}")
        chain.start([node], **UPGRADED)


def kills_are_survived(chain: Chain) -> None:
    def load() -> None:
        chain.spawn("load", CLIENT, "transfers", chain.url(0), CHAIN_ID, 1, 200, 20)

    load()
    chain.kill("node1")
    restart_node_alone(chain, 1)
    agree(chain)

    # A frozen application gets its next block only when the node is gone.
    app = chain.processes["app3"]
    app.send_signal(signal.SIGSTOP)
    chain.reach(chain.height(0) + 2, [0])
    chain.kill("node3")
    app.send_signal(signal.SIGCONT)
    restart_node_alone(chain, 3)
    agree(chain)

    chain.kill("app2")
    assert chain.processes["node2"].wait(timeout=60) == 1
    chain.start([2], **UPGRADED)
    agree(chain)
    assert chain.processes["load"].wait(timeout=90) == 0, chain.log("load")
    assert json.loads(chain.log("load"))["failed"] == 0

    load()
    chain.reach(chain.height(0) + 3, [0])
    chain.kill(*chain.processes)
    chain.start(chain.nodes, **UPGRADED)
    agree(chain)
    transfer(chain, [FULL_NODE], 2, 10)


def an_export_goes_on_at_its_height(chain: Chain, flags: list[str]) -> None:
    chain.kill(*chain.processes)
    for node in chain.nodes:
        run(DUET, "verify", "--home", chain.home(node))
    exported = chain.folder / "exported.json"
    chain.spawn(
        "export",
        CACHE / "simd",
        "export",
        "--home",
        chain.app_home(0),
        "--output-document",
        exported,
        **UPGRADED,
    )
    assert chain.processes.pop("export").wait(timeout=60) == 0, chain.log("export")
    genesis = json.loads(exported.read_text())
    genesis["consensus"]["params"]["abci"] = {"vote_extensions_enable_height": "0"}
    chain.share_genesis(json.dumps(genesis))
    for node in chain.nodes:
        for home in [chain.home(node), chain.app_home(node)]:
            shutil.rmtree(home / "data")
        chain.start_app(node)
    entries = [chain.home(node) for node in chain.nodes]
    for node in chain.nodes:
        asking = ["--abci", chain.address(node, ABCI), "--entries", *entries]
        run(DUET, "import", chain.app_home(node), "--home", chain.home(node), *flags, *asking)
        chain.start_node(node)
    agree(chain)
    first = int(chain.rpc(0, "status")["sync_info"]["earliest_block_height"])
    assert first == genesis["initial_height"] > 1
    transfer(chain, [FULL_NODE], 1, 10)


def main() -> None:
    flags = {"strict": [], "pipelined": ["--pipelined"]}[sys.argv[1]]
    since = time.monotonic()

    def passed(name: str) -> None:
        print(
            f"{sys.argv[1]}: {name.replace('_', ' ')} (at {time.monotonic() - since:.0f} s)",
            flush=True,
        )

    with temporary_chain(NEWCOMER + 1) as chain:
        chain.create(5, BLOCK_MS, shorten_periods)
        chain.import_homes(*flags)
        chain.start(range(NEWCOMER))
        agree(chain)
        passed("the chain runs")
        for step in [
            transfers_keep_their_order,
            stock_clients_work,
            staking_decides_who_validates,
            governance_changes_parameters_and_upgrades,
            kills_are_survived,
            a_jailed_validator_comes_back,
        ]:
            step(chain)
            passed(step.__name__)
        an_export_goes_on_at_its_height(chain, flags)
        passed(an_export_goes_on_at_its_height.__name__)


if __name__ == "__main__":
    main()
