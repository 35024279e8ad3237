"""The paper's ten regions, and how validators spread over them."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction


@dataclass(frozen=True)
class Region:
    ethereum_share: int
    host_usd_per_hour: float
    transfer_usd_per_gb: float


# The shares are the paper's. The prices are on-demand list prices: an m4.xlarge with Linux, and
# data sent to another region.
REGIONS = {
    "us-east-1": Region(20, 0.200, 0.020),
    "us-east-2": Region(10, 0.200, 0.020),
    "us-west-1": Region(9, 0.234, 0.020),
    "eu-west-1": Region(12, 0.222, 0.020),
    "eu-west-2": Region(4, 0.232, 0.020),
    "eu-central-1": Region(30, 0.240, 0.020),
    "ap-northeast-1": Region(7, 0.258, 0.090),
    "ap-southeast-1": Region(6, 0.250, 0.090),
    "ap-southeast-2": Region(2, 0.250, 0.098),
    "ap-south-1": Region(0, 0.210, 0.086),
}

PLACEMENTS = ("uniform", "ethereum")
MAX_VALIDATORS = 1000


def seats(validators: int, placement: str) -> list[str]:
    """Each validator's region, by Sainte-Laguë's method, as in `duet sim`."""
    shares = {
        name: region.ethereum_share if placement == "ethereum" else 1
        for name, region in REGIONS.items()
    }
    held: Counter[str] = Counter()
    order = []
    for _ in range(validators):
        winner = max(shares, key=lambda name: Fraction(shares[name], 2 * held[name] + 1))
        held[winner] += 1
        order.append(winner)
    return order


def smallest_fleet(networks: Iterable[tuple[int, str]]) -> Mapping[str, int]:
    """Hosts per region, enough for each (validators, placement) in turn."""
    fleet: Counter[str] = Counter()
    for validators, placement in set(networks):
        fleet |= Counter(seats(validators, placement))
    return {name: fleet[name] for name in REGIONS if fleet[name]}
