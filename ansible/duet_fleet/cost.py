"""What a fleet and a sweep are expected to cost."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from .grid import Point
from .machine import PAPERS_MACHINE, Machine
from .placement import REGIONS, seats

# Between two zones of a region, half of it charged at each end.
ZONE_USD_PER_GB = 0.02
# A 100 GB gp3 volume and a public IPv4 address.
EXTRAS_USD_PER_HOUR = 0.013 + 0.005

# Allowances for booting, installing and removing a fleet, and for starting and collecting a point.
SETUP_S = 900
POINT_OVERHEAD_S = 60
POINT_OVERHEAD_S_PER_HOST = 1

# The bytes that a node receives at full load in the paper's system: its peak throughput, and for
# gossip a copy from each other mesh peer. The tuned profile is taken to fill the link.
_PAPER_BYTES_PER_S = {"duet": 22e6, "kary": 12e6, "gossip": 6.6e6}
_COPIES = {"duet": 1, "kary": 1, "gossip": 5}


@dataclass(frozen=True)
class Estimate:
    hosts: int
    hours: float
    hosts_usd: float
    transfer_gb: float
    transfer_usd: float

    def __str__(self) -> str:
        return (
            f"  hosts     ${self.hosts_usd:9,.2f}  {self.hosts} for {self.hours:.1f} h\n"
            f"  transfer  ${self.transfer_usd:9,.2f}  {self.transfer_gb:,.0f} GB between hosts\n"
            f"  total     ${self.hosts_usd + self.transfer_usd:9,.2f}"
        )


def hosts_usd_per_hour(fleet: Mapping[str, int], machine: Machine) -> float:
    return sum(
        count * (machine.price_in(name) + EXTRAS_USD_PER_HOUR) for name, count in fleet.items()
    )


def of_sweep(
    fleet: Mapping[str, int], points: Sequence[Point], machine: Machine = PAPERS_MACHINE
) -> Estimate:
    seconds = SETUP_S + sum(
        point.duration / 1000 + POINT_OVERHEAD_S + POINT_OVERHEAD_S_PER_HOST * point.validators
        for point in points
    )
    abroad_gb, local_gb = dict.fromkeys(REGIONS, 0.0), 0.0
    for point in points:
        host_gb = _bytes_per_s(point, machine) * (point.duration / 1000) / 1e9
        # Peers are taken as chosen at random. Latency-aware trees leave a region less often.
        peer_gb = host_gb / max(1, point.validators - 1)
        for name, count in Counter(seats(point.validators, point.placement)).items():
            abroad_gb[name] += count * peer_gb * (point.validators - count)
            local_gb += count * peer_gb * (count - 1)
    return _priced(fleet, machine, seconds / 3600, abroad_gb, local_gb)


def ceiling(fleet: Mapping[str, int], hours: float, machine: Machine = PAPERS_MACHINE) -> Estimate:
    """Every host sends at its burst rate, by the dearest way, until the time limit."""
    host_gb = machine.peak_mbit_s * 1e6 / 8 * hours * 3600 / 1e9 if sum(fleet.values()) > 1 else 0
    # No region's price is below that between zones.
    return _priced(fleet, machine, hours, {name: count * host_gb for name, count in fleet.items()})


def _priced(
    fleet: Mapping[str, int],
    machine: Machine,
    hours: float,
    abroad_gb: Mapping[str, float],
    local_gb: float = 0,
) -> Estimate:
    abroad_usd = sum(gb * REGIONS[name].transfer_usd_per_gb for name, gb in abroad_gb.items())
    return Estimate(
        hosts=sum(fleet.values()),
        hours=hours,
        hosts_usd=hosts_usd_per_hour(fleet, machine) * hours,
        transfer_gb=sum(abroad_gb.values()) + local_gb,
        transfer_usd=abroad_usd + local_gb * ZONE_USD_PER_GB,
    )


def _bytes_per_s(point: Point, machine: Machine) -> float:
    """A sweep holds each host to its baseline."""
    link = machine.baseline_mbit_s * 1e6 / 8
    scale = machine.baseline_mbit_s / PAPERS_MACHINE.baseline_mbit_s
    paper = point.profile == "paper"
    committed = scale * _PAPER_BYTES_PER_S[point.dissemination] if paper else link
    if isinstance(point.load, int):
        committed = min(committed, point.load * point.tx_bytes)
    return min(link, committed * _COPIES[point.dissemination])
