"""What a fleet and a sweep are expected to cost."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from .grid import Point
from .placement import REGIONS, seats

HOST_BYTES_PER_S = 750e6 / 8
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
            f"  transfer  ${self.transfer_usd:9,.2f}  {self.transfer_gb:,.0f} GB between regions\n"
            f"  total     ${self.hosts_usd + self.transfer_usd:9,.2f}"
        )


def hosts_usd_per_hour(fleet: Mapping[str, int]) -> float:
    return sum(
        count * (REGIONS[name].host_usd_per_hour + EXTRAS_USD_PER_HOUR)
        for name, count in fleet.items()
    )


def of_sweep(fleet: Mapping[str, int], points: Sequence[Point]) -> Estimate:
    seconds = SETUP_S + sum(
        point.duration / 1000 + POINT_OVERHEAD_S + POINT_OVERHEAD_S_PER_HOST * point.validators
        for point in points
    )
    sent_gb = dict.fromkeys(REGIONS, 0.0)
    for point in points:
        host_gb = _bytes_per_s(point) * (point.duration / 1000) / 1e9
        for name, count in Counter(seats(point.validators, point.placement)).items():
            # Peers are taken as chosen at random. Latency-aware trees leave a region less often.
            abroad = (point.validators - count) / max(1, point.validators - 1)
            sent_gb[name] += count * host_gb * abroad
    return _priced(fleet, seconds / 3600, sent_gb)


def ceiling(fleet: Mapping[str, int], hours: float) -> Estimate:
    """Every host fills its link to other regions until the time limit."""
    host_gb = HOST_BYTES_PER_S * hours * 3600 / 1e9 if len(fleet) > 1 else 0
    return _priced(fleet, hours, {name: count * host_gb for name, count in fleet.items()})


def _priced(fleet: Mapping[str, int], hours: float, sent_gb: Mapping[str, float]) -> Estimate:
    return Estimate(
        hosts=sum(fleet.values()),
        hours=hours,
        hosts_usd=hosts_usd_per_hour(fleet) * hours,
        transfer_gb=sum(sent_gb.values()),
        transfer_usd=sum(gb * REGIONS[name].transfer_usd_per_gb for name, gb in sent_gb.items()),
    )


def _bytes_per_s(point: Point) -> float:
    paper = point.profile == "paper"
    committed = _PAPER_BYTES_PER_S[point.dissemination] if paper else HOST_BYTES_PER_S
    if isinstance(point.load, int):
        committed = min(committed, point.load * point.tx_bytes)
    return min(HOST_BYTES_PER_S, committed * _COPIES[point.dissemination])
