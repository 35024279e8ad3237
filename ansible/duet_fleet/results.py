"""Merges what each host measured into one result, in the form that `duet sim` writes."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from statistics import fmean
from typing import Any

from hdrh.histogram import HdrHistogram

from .console import FleetError
from .grid import Point

Json = dict[str, Any]

_DAY_US = 86_400_000_000
_SUMMED = ("offered", "committed", "failed", "refused", "rejected", "unconfirmed", "unsent")


def merge(point: Point, measured: Mapping[str, Json]) -> Json:
    """`measured` holds each survivor's measured.json, with its `region` and `block_id` added."""
    hosts = list(measured.values())
    late_ms = max(host["late_ms"] for host in hosts)
    if late_ms > point.warmup:
        raise FleetError(f"a host began its load {late_ms:.0f} ms late; lengthen the warmup")
    loads = [host["load"] for host in hosts]
    latency, client = (_merged(loads, key) for key in ("latency_us", "client_latency_us"))
    timelines = [load["timeline_tps"] for load in loads]
    clock_errors = [host["clock_error_ms"] for host in hosts]
    return {
        "version": 1,
        "command": "sweep",
        "simulated": False,
        # Each generator counts its own transactions.
        "tps": sum(load["tps"] for load in loads),
        "mb_per_s": sum(load["mb_per_s"] for load in loads),
        "latency_ms": _percentiles(latency),
        "client_latency_ms": _percentiles(client),
        "blocks": round(fmean(load["blocks"] for load in loads)),
        "max_block_bytes": max(load["max_block_bytes"] for load in loads),
        "pipeline_depth": _mean(load["pipeline_depth"] for load in loads),
        "copies_per_node": _mean(load["copies_per_node"] for load in loads),
        "agreement": len({host["block_id"] for host in hosts}) == 1,
        "settings": _settings(point),
        "transactions": {key: sum(load["transactions"][key] for load in loads) for key in _SUMMED},
        "region_latency_ms": _by_region(hosts),
        "pushes_per_node_height": _mean(host["pushes_per_height"] for host in hosts),
        "timeline_tps": [round(fmean(second)) for second in zip(*timelines, strict=False)],
        "clock_error_ms": None if None in clock_errors else max(clock_errors),
        "histograms": {"latency_us": _encoded(latency), "client_latency_us": _encoded(client)},
    }


def _settings(point: Point) -> Json:
    settings = asdict(point)
    return settings | {
        "tree_timer_ms": settings.pop("tree_timer"),
        "duration_s": settings.pop("duration") / 1000,
        "warmup_s": settings.pop("warmup") / 1000,
        "crash": None if point.crash == "none" else point.crash,
        "crash_at_s": None if point.crash_at is None else point.crash_at / 1000,
    }


def _merged(loads: Iterable[Json], key: str) -> Any:
    total = HdrHistogram(1, _DAY_US, 3)
    for encoded in filter(None, (load["histograms"][key] for load in loads)):
        total.decode_and_add(encoded)
    return total


def _percentiles(histogram: Any) -> Json | None:
    if histogram.get_total_count() == 0:
        return None
    ranks = {f"p{rank}": histogram.get_value_at_percentile(rank) / 1000 for rank in (50, 95, 99)}
    return {"mean": round(histogram.get_mean_value()) / 1000, **ranks}


def _encoded(histogram: Any) -> str | None:
    return str(histogram.encode().decode()) if histogram.get_total_count() else None


def _mean(figures: Iterable[float | None]) -> float | None:
    known = [figure for figure in figures if figure is not None]
    return fmean(known) if known else None


def _by_region(hosts: list[Json]) -> Json:
    regions = {}
    for region in dict.fromkeys(host["region"] for host in hosts if host["region"]):
        loads = (host["load"] for host in hosts if host["region"] == region)
        regions[region] = _percentiles(_merged(loads, "latency_us"))
    return {region: latency for region, latency in regions.items() if latency}
