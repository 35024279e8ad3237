"""The type of instance that a fleet is made of."""

from dataclasses import dataclass

from .placement import REGIONS


@dataclass(frozen=True)
class Machine:
    name: str
    vcpus: int
    # What it may send for as long as it likes, and what it may send while it has credits.
    baseline_mbit_s: int
    peak_mbit_s: int
    ebs_optimized: bool = True
    # In every region. Only the paper's type has its prices built in.
    usd_per_hour: float | None = None

    def price_in(self, region: str) -> float:
        return self.usd_per_hour or REGIONS[region].host_usd_per_hour


PAPERS_MACHINE = Machine("m4.xlarge", vcpus=4, baseline_mbit_s=750, peak_mbit_s=2800)
