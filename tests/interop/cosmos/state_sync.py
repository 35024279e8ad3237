"""A simd node joins a pruned chain from a snapshot: state_sync.py strict|pipelined."""

import sys

from chain import DUET, REST, VALIDATORS, Chain, temporary_chain, until

NEWCOMER = VALIDATORS
BLOCK_MS = 500
SNAPSHOTS = {"SIMD_STATE_SYNC_SNAPSHOT_INTERVAL": "10", "SIMD_STATE_SYNC_SNAPSHOT_KEEP_RECENT": "2"}


def earliest(chain: Chain, node: int) -> int:
    return int(chain.rpc(node, "status")["sync_info"]["earliest_block_height"])


def join(chain: Chain) -> None:
    info = chain.rpc(0, "status")["sync_info"]
    trust = f"{info['latest_block_height']}:{info['latest_block_hash']}"
    chain.start_app(NEWCOMER)
    chain.spawn(f"node{NEWCOMER}", DUET, "run", "--home", chain.home(NEWCOMER), "--trust", trust)
    until("the restore", lambda: "restored the snapshot" in chain.log(f"node{NEWCOMER}"))


def main() -> None:
    flags = {"strict": [], "pipelined": ["--pipelined"]}[sys.argv[1]]
    validators = range(VALIDATORS)
    with temporary_chain(NEWCOMER + 1) as chain:
        chain.create(2, BLOCK_MS, lambda _: None)
        chain.import_homes(*flags, "--config=storage.retain_blocks=40")
        chain.start(validators, **SNAPSHOTS)
        chain.reach(2, validators)
        assert chain.transfers([0], 2, 5)["failed"] == 0
        sent_at = chain.height(0)
        until("pruning", lambda: min(earliest(chain, it) for it in validators) > sent_at, 180)

        join(chain)
        chain.reach(chain.height(0), [NEWCOMER])
        assert earliest(chain, NEWCOMER) > sent_at
        # These go on from the sequence numbers of the first, whose blocks nobody has any more.
        assert chain.transfers([NEWCOMER], 2, 5)["failed"] == 0
        height = chain.height(0) + 2
        chain.reach(height, chain.nodes)
        hashes = {chain.rpc(it, f"block_results?height={height}")["app_hash"] for it in chain.nodes}
        assert len(hashes) == 1, hashes
        route = f"cosmos/bank/v1beta1/balances/{chain.account(0)}"
        assert chain.get(NEWCOMER, REST, route) == chain.get(0, REST, route)
    print(f"{sys.argv[1]}: a node joins by state sync", flush=True)


if __name__ == "__main__":
    main()
