"""Which hosts take part in a point, and what each does."""

import itertools
import random
from collections import Counter
from collections.abc import Mapping
from typing import Any

from .console import FleetError
from .grid import Point
from .placement import REGIONS, seats

# Each host's region, in the order of their validator indexes.
Cast = dict[str, str]


def choose_hosts(point: Point, fleet: Mapping[str, str]) -> Cast:
    """`fleet` gives each host's region. Uniform placement takes from each region in turn."""
    known = [name for name in REGIONS if name in fleet.values()]
    regions = known + sorted(set(fleet.values()) - set(known))
    idle = {region: sorted(h for h in fleet if fleet[h] == region) for region in regions}
    if point.validators > len(fleet):
        raise FleetError(f"a point needs {point.validators} hosts; the inventory has {len(fleet)}")
    if point.placement == "uniform":
        turns = itertools.chain.from_iterable(itertools.zip_longest(*idle.values()))
        chosen = [host for host in turns if host is not None][: point.validators]
        return {host: fleet[host] for host in chosen}
    wanted = seats(point.validators, point.placement)
    for region, count in Counter(wanted).items():
        if count > len(idle.get(region, [])):
            raise FleetError(
                f"the {point.placement} placement of {point.validators} needs {count} hosts "
                f"with duet_region={region}; the inventory has {len(idle.get(region, []))}"
            )
    return {idle[region].pop(0): region for region in wanted}


def choose_victims(point: Point, cast: Cast) -> list[str]:
    """Every validator leads in turn, so any one serves as the crashed leader."""
    draw = random.Random(point.seed)
    hosts = draw.sample(list(cast), len(cast))
    if point.crash.startswith("region"):
        regions = list(dict.fromkeys(cast[host] for host in hosts))
        hosts.sort(key=lambda host: regions.index(cast[host]))
    return hosts[: point.crashed_count]


def parts(point: Point, cast: Cast, victims: list[str]) -> dict[str, dict[str, Any]]:
    """Every survivor loads its own node, so load comes from every region and never crosses one."""
    survivors = [host for host in cast if host not in victims]
    # Long before the start, which is to say at once.
    crash_after_ms = -3_600_000 if point.crash_at is None else point.crash_at
    assigned: dict[str, dict[str, Any]] = {h: {"crash_after_ms": crash_after_ms} for h in victims}
    for index, host in enumerate(survivors):
        rate = point.load
        if isinstance(rate, int):
            rate = (rate + index) // len(survivors)
        profile = point.flamegraph and index == 0
        assigned[host] = {"rate": rate, "tx_bytes": point.tx_bytes, "profile": profile}
    return assigned
