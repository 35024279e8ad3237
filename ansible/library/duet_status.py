"""Tells which release a node runs, and waits up to `wait_s` for it to be healthy."""

from __future__ import annotations

import json
import time
from http.client import HTTPException
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, build_opener

from ansible.module_utils.basic import AnsibleModule


def get(rpc: str, route: str) -> str:
    with build_opener(ProxyHandler({})).open(f"http://{rpc}/{route}", timeout=10) as answer:
        return str(answer.read().decode())


def running_release(module: AnsibleModule) -> str | None:
    command = ["systemctl", "show", "--property=MainPID", "--value", module.params["name"]]
    pid = module.run_command(command, check_rc=True)[1].strip()
    try:
        return Path("/proc", pid, "exe").readlink().parent.name
    except OSError:
        return None


def wait(rpc: str, until: str, wait_s: int) -> dict[str, Any]:
    """Committing means a height that rises, on a node that has caught up and still signs."""
    deadline, first, why = time.monotonic() + wait_s, None, "it was not asked"
    while time.monotonic() < deadline:
        try:
            sync = json.loads(get(rpc, "status"))["result"]["sync_info"]
            height = int(sync["latest_block_height"])
            first = height if first is None else first
            if until == "answering":
                return {"healthy": True}
            if height == first:
                why = f"it stays at height {height}"
            elif sync["catching_up"]:
                why = "it is catching up"
            elif "\nduet_signing_stopped 1" in get(rpc, "metrics"):
                why = "it has stopped signing"
            else:
                validators = json.loads(get(rpc, "network"))["result"]["validators"]
                powers = {each["id"]: int(each["power"]) for each in validators}
                return {"healthy": True, "height": height, "powers": powers}
        except (OSError, HTTPException, ValueError, KeyError) as error:
            why = f"{rpc} gives no usable answer: {error!r}"
        time.sleep(0.25)
    return {"healthy": False, "msg": f"The node is not {until}, as {why}."}


def main() -> None:
    module = AnsibleModule(
        {
            "name": {"required": True},
            "rpc": {"required": True},
            "wait_s": {"type": "int", "default": 0},
            "until": {"choices": ["committing", "answering"], "default": "committing"},
        }
    )
    params = module.params
    status = wait(params["rpc"], params["until"], params["wait_s"]) if params["wait_s"] else {}
    if status.get("healthy") is False:
        journal = ["journalctl", "--unit", params["name"], "--lines=15", "--output=cat"]
        status["log"] = module.run_command(journal)[1]
    module.exit_json(changed=False, release=running_release(module), **status)


if __name__ == "__main__":
    main()
