from typing import Any

import pytest
from hdrh.histogram import HdrHistogram

from duet_fleet.casting import choose_hosts, choose_victims, parts
from duet_fleet.console import FleetError
from duet_fleet.grid import Point
from duet_fleet.placement import REGIONS
from duet_fleet.results import merge

FLEET = {f"{region}-{index}": region for region in REGIONS for index in range(10)}


def test_a_small_point_still_spans_every_region() -> None:
    assert list(choose_hosts(Point(10), FLEET).values()) == list(REGIONS)


def test_too_few_hosts_are_reported() -> None:
    with pytest.raises(FleetError, match="needs 101 hosts"):
        choose_hosts(Point(101), FLEET)
    with pytest.raises(FleetError, match="needs 30 hosts with duet_region=eu-central-1"):
        choose_hosts(Point(100, placement="ethereum"), FLEET)


def test_a_regional_crash_takes_whole_regions_first() -> None:
    regions = [FLEET[host] for host in choose_victims(Point(100, crash="region:33%"), FLEET)]
    assert sorted(map(regions.count, set(regions))) == [3, 10, 10, 10]


def test_the_survivors_offer_the_whole_load() -> None:
    point = Point(100, load=1000, crash="random:10%")
    assigned = parts(point, FLEET, choose_victims(point, FLEET)).values()
    rates = [part["rate"] for part in assigned if "rate" in part]
    assert (len(rates), sum(rates), max(rates) - min(rates)) == (90, 1000, 1)


def measured(region: str, latency_us: int, samples: int, **changes: Any) -> dict[str, Any]:
    histogram = HdrHistogram(1, 10**9, 3)
    histogram.record_value(latency_us, samples)
    totals = ("offered", "committed", "failed", "refused", "rejected", "unconfirmed", "unsent")
    figures = ("tps", "mb_per_s", "blocks", "max_block_bytes", "pipeline_depth", "copies_per_node")
    return {
        "region": region,
        "block_id": "AB",
        "late_ms": 0,
        "clock_error_ms": 0.5,
        "pushes_per_height": 0,
        "load": {
            **dict.fromkeys(figures, 10),
            "timeline_tps": [0, samples],
            "transactions": dict.fromkeys(totals, 1),
            "histograms": {"latency_us": histogram.encode().decode(), "client_latency_us": None},
        },
    } | changes


def test_latencies_merge_by_samples_and_throughputs_add_up() -> None:
    result = merge(Point(2), {"a": measured("near", 1000, 98), "b": measured("far", 2000, 2)})
    assert result["latency_ms"] == {"mean": 1.02, "p50": 1.0, "p95": 1.0, "p99": 2.0}
    assert result["region_latency_ms"]["far"]["p50"] == 2.0
    assert (result["tps"], result["blocks"], result["agreement"]) == (20, 10, True)
    assert result["timeline_tps"] == [0, 50]


def test_a_fork_an_unknown_clock_and_a_late_start_are_not_hidden() -> None:
    good = measured("r", 1000, 1)
    result = merge(Point(2), {"a": good, "b": good | {"block_id": "CD", "clock_error_ms": None}})
    assert (result["agreement"], result["clock_error_ms"]) == (False, None)
    with pytest.raises(FleetError, match="late"):
        merge(Point(2), {"a": good, "b": good | {"late_ms": 20_000}})
