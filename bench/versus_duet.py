"""Runs Duet for the comparison (versus.py), with no application and otherwise its defaults."""

import argparse
import json
import os
import signal
import subprocess
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

import runs
import tcp
import trial
from netlab import Lab, Network
from runs import Duet, Json
from trial import Load


@dataclass(frozen=True)
class Tuning:
    block_txs: int | None = None


def _times(load: Load) -> list[str]:
    return [f"--duration={load.duration}s", f"--warmup={load.warmup}s"]


def _cpu_seconds(pids: list[int]) -> float:
    fields = (Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in pids)
    return sum(int(each[11]) + int(each[12]) for each in fields) / os.sysconf("SC_CLK_TCK")


def on_loopback(duet: Duet, validators: int, load: Load, tuning: Tuning) -> Json:
    flags = [f"--validators={validators}", "--app=null", f"--load={load.rate or 'max'}"]
    flags += [f"--block-bytes={tuning.block_txs * 1000}"] if tuning.block_txs else []
    return duet.result(["devnet", *flags, *_times(load)])


def in_lab(duet: Duet, network: Network, load: Load, tuning: Tuning) -> Json:
    with tempfile.TemporaryDirectory(dir="/var/tmp") as name, Lab(network) as lab:
        txs = tuning.block_txs
        settings = [f"consensus.max_block_bytes={txs * 1000}"] if txs else []
        setup = argparse.Namespace(config=[], set=settings, rtt=network.rtts, out=Path(name))
        pids = tcp.start_validators(lab, duet, Path(name), setup)
        command = [*tcp.load_command(lab, duet, load.rate or "max"), *_times(load)]
        pipe = subprocess.PIPE
        generator = lab.enter_context(subprocess.Popen(command, stdout=pipe, stderr=pipe))
        lab.callback(generator.kill)
        time.sleep(load.warmup)
        before = _cpu_seconds(pids)
        busy = trial.busy_share(replace(load, warmup=0))
        cores = (_cpu_seconds(pids) - before) / load.seconds
        try:
            output, errors = generator.communicate(timeout=None if load.rate else 1)
        except subprocess.TimeoutExpired:
            # The wait for full mempools to drain adds nothing to the peak.
            generator.send_signal(signal.SIGINT)
            output, errors = generator.communicate()
        runs.require(generator.returncode == 0, f"`duet load` failed:\n{errors.decode()[-2000:]}")
    result: Json = json.loads(output)
    return result | {"cpu_busy": busy, "validator_cores": cores}
