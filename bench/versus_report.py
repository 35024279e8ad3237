"""The comparison's results (versus.py) as a Markdown table and a plot."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import median

from runs import Json

DUET, SIMPLEX, COMETBFT = "Duet", "simplex", "CometBFT"
COLOURS = {DUET: "#0072B2", SIMPLEX: "#D55E00", COMETBFT: "#009E73"}

WIDTH, HEIGHT = 560, 354
LEFT, RIGHT, TOP, BOTTOM = 64, 530, 56, 308


@dataclass(frozen=True)
class Figure:
    """The same figure from several runs."""

    values: Sequence[float]

    @property
    def median(self) -> float:
        return median(self.values)

    def text(self, unit: str) -> str:
        return f"{self.median:,.0f}{unit} ({min(self.values):,.0f} to {max(self.values):,.0f})"


@dataclass
class Comparison:
    """The runs on one network, which is loopback if it has no `mbit`, with one `build` of Duet."""

    validators: int
    mbit: float | None
    build: str
    runs: list[Json] = field(default_factory=list)

    @property
    def name(self) -> str:
        where = f"lab at {self.mbit:g} Mbit/s" if self.mbit else "loopback"
        return f"{where}, {self.validators} validators"

    @property
    def systems(self) -> list[str]:
        return [DUET, SIMPLEX, COMETBFT] if self.mbit else [DUET, SIMPLEX]

    def of(self, system: str, rate: int | None) -> list[Json]:
        return [run for run in self.runs if (run["system"], run["rate"]) == (system, rate)]

    def rates(self, system: str) -> list[int]:
        return sorted({run["rate"] for run in self.runs if run["system"] == system} - {None})

    def tps(self, system: str, rate: int | None = None) -> Figure:
        """With no rate, the peak."""
        return Figure([run["tps"] for run in self.of(system, rate)])

    def latency(self, system: str, rate: int, key: str = "client_latency_ms") -> Figure:
        return Figure([run[key]["mean"] for run in self.of(system, rate)])

    def busiest(self, system: str) -> float:
        return max(float(run["cpu_busy"]) for run in self.runs if run["system"] == system)

    def best_peer(self) -> str:
        return max(self.systems[1:], key=lambda system: self.tps(system).median)

    def common_rate(self, system: str) -> int:
        """Half of the better peer's peak, or of Duet's if less. A slower peer gets half its own."""
        rivals = (DUET, self.best_peer(), system)
        return round(min(self.tps(rival).median for rival in rivals) / 2)


def table(comparisons: Sequence[Comparison]) -> str:
    rows = [
        ["Network", "System", "Peak, tps", "Duet's peak over it", "Cores in use"],
        ["---"] * 8,
    ]
    rows[0] += ["Fixed load, tps", "Client latency at that load", "Proposal to commit"]
    for one in comparisons:
        for system in one.systems:
            peak, rate = one.tps(system), one.common_rate(system)
            ratio = f"{one.tps(DUET).median / peak.median:.2f}\N{MULTIPLICATION SIGN}"
            row = [one.name, system, peak.text(""), ""] if system == DUET else []
            row = row or ["", system, peak.text(""), ratio]
            row += [f"{one.busiest(system):.0%}" if one.mbit else "", f"{rate:,}"]
            row += [one.latency(system, rate).text(" ms")]
            rows.append([*row, one.latency(system, rate, "latency_ms").text(" ms")])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _ticks(highest: float) -> list[float]:
    """Round numbers from zero to just past `highest`."""
    unit = 10 ** math.floor(math.log10(highest / 6))
    step = next(unit * factor for factor in (1, 2, 5, 10) if highest / (unit * factor) <= 6)
    return [step * count for count in range(math.floor(highest / step) + 2)]


def _text(x: float, y: float, words: str, anchor: str = "middle", style: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" {style}>{words}</text>'


def _line(points: Sequence[tuple[float, float]], colour: str, style: str = "") -> str:
    path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
    return f'<polyline points="{path}" fill="none" stroke="{colour}" {style}/>'


def plot(one: Comparison) -> str:
    """Client latency at each fixed load, with its range. A dashed line marks each system's peak."""
    curves = {
        system: [(one.tps(system, r).median, one.latency(system, r)) for r in one.rates(system)]
        for system in one.systems
    }
    x_ticks = _ticks(max(one.tps(system).median for system in curves))
    y_ticks = _ticks(max(max(ms.values) for curve in curves.values() for _, ms in curve))

    def x(tps: float) -> float:
        return LEFT + (RIGHT - LEFT) * tps / x_ticks[-1]

    def y(ms: float) -> float:
        return BOTTOM - (BOTTOM - TOP) * ms / y_ticks[-1]

    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" width="{WIDTH}"'
        f' height="{HEIGHT}" font-family="sans-serif" font-size="12" fill="#282828">',
        f'<rect width="{WIDTH}" height="{HEIGHT}" fill="#FFFFFF"/>',
        _text(12, 22, f"Latency against throughput: {one.name}", "start", 'font-size="14.5"'),
        _text((LEFT + RIGHT) / 2, HEIGHT - 10, "transactions a second"),
        _text(-(TOP + BOTTOM) / 2, 16, "client latency, ms", style='transform="rotate(-90)"'),
        _text(RIGHT, 43, "dashed: peak", "end"),
    ]
    for tps in x_ticks:
        parts += [_line([(x(tps), TOP), (x(tps), BOTTOM)], "#E4E4E4")]
        parts += [_text(x(tps), BOTTOM + 17, f"{tps:,.0f}")]
    for ms in y_ticks:
        parts += [_line([(LEFT, y(ms)), (RIGHT, y(ms))], "#E4E4E4")]
        parts += [_text(LEFT - 6, y(ms) + 4, f"{ms:,.0f}", "end")]
    for index, (system, curve) in enumerate(curves.items()):
        colour, peak, key = COLOURS[system], x(one.tps(system).median), LEFT + 90 * index
        parts += [f'<rect x="{key}" y="34" width="10" height="10" fill="{colour}"/>']
        parts += [_text(key + 15, 43, system, "start")]
        parts += [_line([(peak, TOP), (peak, BOTTOM)], colour, 'stroke-dasharray="5 4"')]
        parts += [_line([(x(tps), y(ms.median)) for tps, ms in curve], colour, 'stroke-width="2"')]
        for tps, figure in curve:
            centre = f'cx="{x(tps):.1f}" cy="{y(figure.median):.1f}"'
            parts += [_line([(x(tps), y(ms)) for ms in figure.values], colour)]
            parts += [f'<circle {centre} r="3.5" fill="{colour}"/>']
    return "\n".join([*parts, "</svg>\n"])
