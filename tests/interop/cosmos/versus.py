"""The same simd on Duet and on CometBFT: transfers a second, and their latency.

Four validators share this host. CometBFT runs first, inside simd as operators run it, with
its default config and a mempool as large as Duet's. It adds the time of a round to timeout_commit,
so Duet is then set to the time between blocks that CometBFT had under the steady load.
A transfer counts once the first node's application has committed it.
"""

import argparse
import json
import re
from typing import Any

from chain import P2P, RPC, SIMD, VALIDATORS, Chain, temporary_chain

ENGINES = ["cometbft", "duet", "duet-pipelined"]
MEMPOOL_TXS = 10_000
COLUMNS = ["engine", "transfers a second", "latency, p50", "p95", "time between blocks", "failed"]


def start_cometbft(chain: Chain, block_ms: int) -> None:
    ids = [chain.simd(node, "comet", "show-node-id") for node in chain.nodes]
    for node in chain.nodes:
        peers = [f"{ids[it]}@{chain.address(it, P2P)}" for it in chain.nodes if it != node]
        settings = {
            "persistent_peers": f'"{",".join(peers)}"',
            "allow_duplicate_ip": "true",
            "addr_book_strict": "false",
            "pex": "false",
            "pprof_laddr": '""',
            "size": str(MEMPOOL_TXS),
            "timeout_commit": f'"{block_ms}ms"',
        }
        path = chain.app_home(node) / "config/config.toml"
        text = path.read_text()
        for key, value in settings.items():
            text, count = re.subn(f"(?m)^{key} = .*$", f"{key} = {value}", text)
            assert count == 1, f"config.toml has {key} {count} times"
        path.write_text(text)
        flags = [
            f"--p2p.laddr=tcp://{chain.address(node, P2P)}",
            f"--rpc.laddr=tcp://{chain.address(node, RPC)}",
            f"--home={chain.app_home(node)}",
        ]
        chain.spawn(f"app{node}", SIMD, "start", "--grpc.enable=false", *flags)


def measure(engine: str, block_ms: int, args: argparse.Namespace) -> dict[str, Any]:
    with temporary_chain(VALIDATORS) as chain:
        chain.create(args.accounts, block_ms, lambda _: None)
        if engine == "cometbft":
            start_cometbft(chain, block_ms)
        else:
            chain.import_homes(*(["--pipelined"] if engine == "duet-pipelined" else []))
            chain.start(chain.nodes)
        chain.reach(3, chain.nodes)
        paced = args.rate * args.seconds // args.accounts
        steady = chain.transfers(chain.nodes, args.accounts, paced, args.rate)
        flood = chain.transfers(chain.nodes, args.accounts, args.transfers // args.accounts)
    return {"engine": engine, "steady": steady, "flood": flood}


def row(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


def figures(result: dict[str, Any]) -> list[str]:
    """The rate is that of the flood, and the times are those of the steady load."""
    steady, flood = result["steady"], result["flood"]
    times = [f"{steady[key]:,} ms" for key in ["p50_ms", "p95_ms", "block_ms"]]
    failed = steady["failed"] + flood["failed"]
    return [result["engine"], f"{flood['per_second']:,.0f}", *times, str(failed)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--engines", nargs="+", choices=ENGINES, default=ENGINES)
    parser.add_argument("--block-ms", type=int, default=1000, help="CometBFT's timeout_commit")
    parser.add_argument("--accounts", type=int, default=16, help="each sends through one node")
    parser.add_argument("--transfers", type=int, default=8000, help="sent at once, for the rate")
    parser.add_argument("--rate", type=int, default=48, help="a second, for the latency")
    parser.add_argument("--seconds", type=int, default=15, help="at that rate")
    args = parser.parse_args()
    table = [COLUMNS, ["---"] * len(COLUMNS)]
    block_ms = args.block_ms
    for engine in sorted(set(args.engines), key=ENGINES.index):
        result = measure(engine, block_ms, args)
        if engine == "cometbft":
            block_ms = result["steady"]["block_ms"]
        print(json.dumps(result), flush=True)
        table.append(figures(result))
    print("", *map(row, table), sep="\n")


if __name__ == "__main__":
    main()
