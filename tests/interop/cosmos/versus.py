"""The same simd on Duet and on CometBFT: transfers a second, and their latency.

Four validators share this host. Both engines aim at the same time between blocks. CometBFT runs in
simd's own process, as operators run it, with its default config otherwise.
"""

import argparse
import json
import re
from typing import Any

from chain import P2P, RPC, SIMD, VALIDATORS, Chain, temporary_chain

ENGINES = ["cometbft", "duet", "duet-pipelined"]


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
            "timeout_commit": f'"{block_ms}ms"',
        }
        path = chain.app_home(node) / "config/config.toml"
        text = path.read_text()
        for key, value in settings.items():
            text = re.sub(f"(?m)^{key} = .*$", f"{key} = {value}", text)
        path.write_text(text)
        flags = [
            f"--p2p.laddr=tcp://{chain.address(node, P2P)}",
            f"--rpc.laddr=tcp://{chain.address(node, RPC)}",
            f"--home={chain.app_home(node)}",
        ]
        chain.spawn(f"app{node}", SIMD, "start", "--grpc.enable=false", *flags)


def measure(engine: str, args: argparse.Namespace) -> dict[str, Any]:
    with temporary_chain(VALIDATORS) as chain:
        chain.create(args.accounts, args.block_ms, lambda _: None)
        if engine == "cometbft":
            start_cometbft(chain, args.block_ms)
        else:
            chain.import_homes(*(["--pipelined"] if engine == "duet-pipelined" else []))
            chain.start(chain.nodes)
        chain.reach(3, chain.nodes)
        paced = args.rate * args.seconds // args.accounts
        steady = chain.transfers(chain.nodes, args.accounts, paced, args.rate)
        flood = chain.transfers(chain.nodes, args.accounts, args.transfers // args.accounts)
    return {"engine": engine, "steady": steady, "flood": flood}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--engines", nargs="+", choices=ENGINES, default=ENGINES)
    parser.add_argument("--block-ms", type=int, default=1000, help="the time between blocks")
    parser.add_argument("--accounts", type=int, default=16, help="each sends through one node")
    parser.add_argument("--transfers", type=int, default=8000, help="sent at once, for the rate")
    parser.add_argument("--rate", type=int, default=48, help="a second, for the latency")
    parser.add_argument("--seconds", type=int, default=15, help="at that rate")
    args = parser.parse_args()
    for engine in args.engines:
        print(json.dumps(measure(engine, args)), flush=True)


if __name__ == "__main__":
    main()
