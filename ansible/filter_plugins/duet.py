"""Template filters of the duet role."""

import csv
import io
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

Host = Mapping[str, Any]


def stale(hosts: Iterable[Host], status: str) -> list[str]:
    """The hosts whose node, by the variable named `status`, runs another release than theirs."""
    return [
        host["inventory_hostname"]
        for host in hosts
        if host[status]["release"] not in (None, host["duet_release"])
    ]


def next_wave(hosts: Iterable[Host], size: int, keep_quorum: bool) -> list[str]:
    """Stale hosts that can restart together while over two thirds of the power commits.

    A validator counts only if its host says that it commits, so one that is unreachable or outside
    the inventory counts as down.
    """
    hosts = list(hosts)
    healthy = [host for host in hosts if host["duet_now"]["healthy"]]
    latest = max(healthy, key=lambda host: host["duet_now"]["height"], default=None)
    powers = latest["duet_now"]["powers"] if latest else {}
    held = {
        host["inventory_hostname"]: powers.get(host["duet_entry"]["validator"]["id"], 0)
        for host in healthy
    }
    committing, total = sum(held.values()), sum(powers.values())
    wave: list[str] = []
    for name in sorted(stale(hosts, "duet_now"), key=lambda name: held.get(name, 0)):
        rest = committing - held.get(name, 0)
        if len(wave) < size and (3 * rest > 2 * total or not keep_quorum):
            wave.append(name)
            committing = rest
    return wave


def rtt_table(names: Sequence[str], rows: Iterable[Mapping[str, float]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["host", *names])
    for name, row in zip(names, rows, strict=True):
        writer.writerow([name, *(f"{row[peer]:.3f}" for peer in names)])
    return text.getvalue()


def toml(sections: Mapping[str, Mapping[str, Any]]) -> str:
    lines = ["# Written by the deploy playbook. Set duet_config to change it.", "version = 1"]
    for section, settings in sections.items():
        lines += ["", f"[{section}]"]
        lines += [f"{key} = {_toml_value(value)}" for key, value in settings.items()]
    return "\n".join(lines) + "\n"


def _toml_value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {_toml_value(v)}" for key, v in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml_value, value)) + "]"
    return json.dumps(value, ensure_ascii=False)


class FilterModule:
    def filters(self) -> dict[str, Callable[..., Any]]:
        return {f"duet_{each.__name__}": each for each in (stale, next_wave, rtt_table, toml)}
