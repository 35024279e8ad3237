"""Sends 1 kB transactions to CometBFT's key-value application, from the lab's client host.

Prints the time at which it starts. After a fixed rate, it prints the mean number of the
transactions in each block, as JSON.
"""

import argparse
import base64
import http.client
import json
import random
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from statistics import fmean
from typing import Any

import runs
from runs import Json

TX_BYTES, KEYS = 1000, 50_000
BATCH_TXS = 250
TICK_S, REFILL_S = 0.005, 0.1

# The application takes a transaction only if it has one separator.
FILLER = random.randbytes(1 << 20).translate(bytes.maketrans(b"=:", b"-."))


def transaction(number: int) -> str:
    head = b"load/%d=%012d" % (number % KEYS, number)
    offset = number * TX_BYTES % (len(FILLER) - TX_BYTES)
    return base64.b64encode(head + FILLER[offset : offset + TX_BYTES - len(head)]).decode()


def number_of(encoded: str) -> int:
    return int(base64.b64decode(encoded[:32]).partition(b"=")[2][:12])


class Node:
    def __init__(self, address: str) -> None:
        self.connection = http.client.HTTPConnection(address, timeout=30)

    def calls(self, method: str, each: Sequence[Json]) -> list[Any]:
        batch = [{"jsonrpc": "2.0", "id": 0, "method": method, "params": one} for one in each]
        self.connection.request("POST", "/", json.dumps(batch).encode())
        answer = json.load(self.connection.getresponse())
        replies = answer if isinstance(answer, list) else [answer]
        for reply in replies:
            runs.require("result" in reply, f"{method} was answered with {reply}")
        return [reply["result"] for reply in replies]

    def call(self, method: str, **params: str) -> Any:
        return self.calls(method, [params])[0]

    def send(self, numbers: range) -> None:
        for first in range(0, len(numbers), BATCH_TXS):
            batch = numbers[first : first + BATCH_TXS]
            self.calls("broadcast_tx_async", [{"tx": transaction(number)} for number in batch])


def feed(index: int, args: argparse.Namespace, started: float) -> None:
    """Node i gets transaction i and every Nth after it."""
    node, step, following = Node(args.rpc[index]), len(args.rpc), index
    while (elapsed := time.time() - started) < args.seconds:
        if args.rate:
            numbers = range(following, int(elapsed * args.rate) + 1, step)
        else:
            room = args.backlog - int(node.call("num_unconfirmed_txs")["total"])
            numbers = range(following, following + min(room, BATCH_TXS) * step, step)
        node.send(numbers)
        following += len(numbers) * step
        if len(numbers) < BATCH_TXS:
            time.sleep(TICK_S * step if args.rate else REFILL_S)


def middles(node: Node) -> Json:
    result = {}
    for height in range(1, int(node.call("status")["sync_info"]["latest_block_height"]) + 1):
        if txs := node.call("block", height=str(height))["block"]["data"]["txs"]:
            result[str(height)] = fmean(map(number_of, txs))
    return result


def command() -> Json | None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rpc", nargs="+", required=True, metavar="HOST:PORT")
    parser.add_argument("--seconds", type=int, required=True)
    load = parser.add_mutually_exclusive_group(required=True)
    load.add_argument("--rate", type=int, help="transactions a second, in all")
    load.add_argument("--backlog", type=int, help="transactions to keep in each mempool")
    args = parser.parse_args()
    started = time.time()
    print(started, flush=True)
    with ThreadPoolExecutor(len(args.rpc)) as pool:
        list(pool.map(lambda index: feed(index, args, started), range(len(args.rpc))))
    return middles(Node(args.rpc[0])) if args.rate else None


if __name__ == "__main__":
    runs.main(command)
