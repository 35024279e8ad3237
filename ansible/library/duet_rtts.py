"""Measures the round trip from this host to each peer: the median of five pings."""

from __future__ import annotations

import os
import re
import statistics
import subprocess
from concurrent.futures import ThreadPoolExecutor

from ansible.module_utils.basic import AnsibleModule


def round_trip_ms(address: str) -> float | None:
    command = ["ping", "-n", "-c", "5", "-i", "0.2", "-W", "2", "--", address]
    environment = {**os.environ, "LC_ALL": "C"}
    output = subprocess.run(command, capture_output=True, text=True, env=environment).stdout
    samples = [float(sample) for sample in re.findall(r"time=([0-9.]+) ms", output)]
    return statistics.median(samples) if samples else None


def main() -> None:
    module = AnsibleModule({"peers": {"type": "dict", "required": True}})
    peers = module.params["peers"]
    with ThreadPoolExecutor(32) as pool:
        rtt_ms = dict(zip(peers, pool.map(round_trip_ms, peers.values())))
    silent = [f"{name} ({peers[name]})" for name, rtt in rtt_ms.items() if rtt is None]
    if silent:
        module.fail_json(
            f"No ping came back from {', '.join(silent)}. Check duet_address, and allow ICMP "
            "echo between the hosts."
        )
    module.exit_json(changed=False, rtt_ms=rtt_ms)


if __name__ == "__main__":
    main()
