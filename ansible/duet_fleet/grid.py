"""The sweep file: a grid of settings, and the points that it expands to."""

import difflib
import hashlib
import itertools
import json
import math
import re
import tomllib
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from .console import FleetError
from .files import read_text
from .placement import MAX_VALIDATORS, PLACEMENTS

VERSION = 1
MAX_POINTS = 10_000
MAX_BLOCK_BYTES = 64_000_000
MAX_TREE_TIMER_MS = 3_600_000


@dataclass(frozen=True)
class Point:
    """One run. Fields have the sweep file's names, and durations are in milliseconds."""

    validators: int
    placement: str = "uniform"
    profile: str = "tuned"
    dissemination: str = "duet"
    ring: str = "greedy"
    degree: int | None = None
    visible_links: int | None = None
    batch: int = 10_000
    tx_bytes: int = 1000
    tree_timer: int = 3000
    crash: str = "none"
    load: int | str = "max"
    warmup: int = 15_000
    duration: int = 60_000
    seed: int = 0
    flamegraph: bool = False

    @property
    def name(self) -> str:
        """Differs whenever a setting does, so that an edited sweep never reuses a wrong result."""
        digest = hashlib.sha256(json.dumps(asdict(self)).encode()).hexdigest()[:8]
        crash = "" if self.crash == "none" else "-" + re.sub("[:%]", "", self.crash)
        return f"n{self.validators}-{self.profile}-{self.dissemination}{crash}-{digest}"

    @property
    def crashed_count(self) -> int:
        if ":" not in self.crash:
            return int(self.crash == "leader")
        percent = int(self.crash.split(":")[1].rstrip("%"))
        return (self.validators * percent + 50) // 100

    @property
    def crash_at(self) -> int | None:
        """A leader dies while it is measured. Other victims are down before the load starts."""
        return self.warmup + (self.duration - self.warmup) // 3 if self.crash == "leader" else None


def _whole(low: int, high: int) -> Callable[[Any], int]:
    def parse(value: Any) -> int:
        if isinstance(value, str) and re.fullmatch(r"[0-9]{1,18}", value.strip()):
            value = int(value)
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if type(value) is not int or not low <= value <= high:
            raise ValueError(f"a whole number from {low} to {high}")
        return value

    return parse


def _word(value: Any) -> str:
    return str(value).strip().lower()


def _one_of(*names: str) -> Callable[[Any], str]:
    def parse(value: Any) -> str:
        if _word(value) not in names:
            raise ValueError("one of " + ", ".join(names))
        return _word(value)

    return parse


def duration_ms(value: Any) -> int:
    match = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]+)?) ?(ms|s|m|h)", _word(value))
    units = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000}
    milliseconds = round(float(match[1]) * units[match[2]]) if match else 0
    if not 0 < milliseconds <= 720 * units["h"]:
        raise ValueError('a duration such as "500ms", "20s" or "2h", of at most 720h')
    return milliseconds


def _crash(value: Any) -> str:
    if not re.fullmatch(r"none|leader|(random|region):[1-9][0-9]?%", _word(value)):
        raise ValueError('"none", "leader", or a share such as "random:10%" or "region:10%"')
    return _word(value)


def _load(value: Any) -> int | str:
    try:
        return "max" if _word(value) == "max" else _whole(1, 10_000_000)(value)
    except ValueError as error:
        raise ValueError(f'"max", or transactions a second: {error}') from None


def _flag(value: Any) -> bool:
    return _one_of("true", "false")(value) == "true"


_PARSERS: dict[str, Callable[[Any], Any]] = {
    "validators": _whole(1, MAX_VALIDATORS),
    "placement": _one_of(*PLACEMENTS),
    "profile": _one_of("tuned", "paper"),
    "dissemination": _one_of("duet", "kary", "gossip"),
    "ring": _one_of("greedy", "random"),
    "degree": _whole(2, MAX_VALIDATORS),
    "visible_links": _whole(2, MAX_VALIDATORS),
    "batch": _whole(1, 1_000_000),
    "tx_bytes": _whole(64, 1_000_000),
    "tree_timer": duration_ms,
    "crash": _crash,
    "load": _load,
    "warmup": duration_ms,
    "duration": duration_ms,
    "seed": _whole(0, 2**53),
    "flamegraph": _flag,
}


def read_sweep(path: Path) -> list[Point]:
    try:
        return parse_sweep(read_text(path))
    except ValueError as error:
        raise FleetError(f"{path}: {error}") from None


def parse_sweep(text: str) -> list[Point]:
    """The points in the file's order, each once."""
    try:
        document = _lower_keys(tomllib.loads(text))
    except RecursionError:
        raise ValueError("its lists nest too deeply; a setting is a value or a flat list") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f'not TOML: {error}; write lines such as profile = "paper"') from None
    version = document.pop("version", VERSION)
    if _word(version) not in ("1", "1.0"):
        raise ValueError(f"version is {version!r:.40}, but this tool reads version {VERSION}")
    grids = document.pop("grid", [{}])
    grids = [grids] if isinstance(grids, dict) else grids
    if not (isinstance(grids, list) and grids and all(isinstance(g, dict) for g in grids)):
        raise ValueError("grid must be written as [[grid]] sections")
    shared = _axes(document)
    points: list[Point] = []
    for number, grid in enumerate(grids, 1):
        try:
            points += _expand(shared | _axes(_lower_keys(grid)), MAX_POINTS - len(points))
        except ValueError as error:
            raise ValueError(f"[[grid]] {number}: {error}" if grid else error) from None
    return list(dict.fromkeys(points))


def _lower_keys(table: dict[str, Any]) -> dict[str, Any]:
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        name = _word(key).replace("-", "_")
        if name in lowered:
            raise ValueError(f"{name!r:.40} is set twice")
        lowered[name] = value
    return lowered


def _axes(table: dict[str, Any]) -> dict[str, list[Any]]:
    axes: dict[str, list[Any]] = {}
    for key, given in table.items():
        if key not in _PARSERS:
            close = difflib.get_close_matches(key[:40], _PARSERS, n=1)
            hint = f"did you mean {close[0]}?" if close else "the keys are " + ", ".join(_PARSERS)
            raise ValueError(f"unknown key {key!r:.40}; {hint}")
        if given == []:
            raise ValueError(f"{key} is an empty list; give it a value")
        axes[key] = []
        for value in given if isinstance(given, list) else [given]:
            try:
                axes[key].append(_PARSERS[key](value))
            except ValueError as error:
                raise ValueError(f"{key} is {value!r:.40}, but must be {error}") from None
    return axes


def _expand(axes: dict[str, list[Any]], room: int) -> list[Point]:
    if "validators" not in axes:
        raise ValueError("validators is missing; add a line such as validators = [10, 50]")
    if math.prod(map(len, axes.values())) > room:
        raise ValueError(f"a sweep has at most {MAX_POINTS} points; split it")
    rows = itertools.product(*axes.values())
    return [_checked(Point(**dict(zip(axes, row, strict=True)))) for row in rows]


def _checked(point: Point) -> Point:
    """Refuses now what would otherwise fail on hosts that are already paid for."""
    count = point.validators
    if point.warmup >= point.duration:
        raise ValueError(f"duration includes the warmup, so it must be over {point.warmup}ms")
    if point.crash != "none" and point.crashed_count == 0:
        raise ValueError(f"crash {point.crash} stops none of {count} validators; raise the share")
    if 3 * point.crashed_count >= count:
        raise ValueError(
            f"crash {point.crash} stops {point.crashed_count} of {count} validators, "
            "which leaves no quorum; crash fewer than a third"
        )
    if point.tree_timer > MAX_TREE_TIMER_MS:
        raise ValueError("tree_timer must be at most an hour")
    if point.batch * point.tx_bytes > MAX_BLOCK_BYTES:
        raise ValueError(f"batch times tx_bytes must be at most {MAX_BLOCK_BYTES}")
    if isinstance(point.load, int) and point.load < count:
        raise ValueError(f"load must be at least {count}: one transaction a second for each host")
    return point
