"""The paper's experiments as flags of `duet sim`, with the figures that its text reports."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Point:
    validators: int = 100
    dissemination: str = "duet"
    ring: str = "greedy"
    batch: int = 10_000
    placement: str = "uniform"
    visible_links: int | None = None
    tree_timer: str = "3s"
    crash: str | None = None

    def flags(self) -> list[str]:
        # Long enough for about one turn of the ring at N=100. Larger networks are slow to simulate.
        seconds = 30 if self.batch < 5000 else 50 if self.batch < 10_000 else 70
        seconds = min(seconds, 50) if self.validators > 100 else seconds
        chosen = {**vars(self), "profile": "paper", "duration": f"{seconds}s", "warmup": "10s"}
        pairs = ((key.replace("_", "-"), value) for key, value in chosen.items())
        return [f"--{key}={value}" for key, value in pairs if value is not None]


@dataclass(frozen=True)
class Reported:
    tps: float | None = None
    latency_ms: float | None = None
    depth: float | None = None
    # The paper gives most peaks without the batch size at which they fell.
    batch_known: bool = True


Row = tuple[Point, Reported | None]

# Outside the ablation, the paper's figures for its baselines are those of a random ring.
DUET = Point()
KARY = Point(dissemination="kary", ring="random")
GOSSIP = Point(dissemination="gossip", ring="random")
LIMITED = Point(visible_links=20)

BATCHES = (2000, 5000, 10_000, 20_000)


def _peak(tps: float, latency_ms: float | None = None) -> Reported:
    return Reported(tps, latency_ms, batch_known=False)


def scaling() -> Iterator[Row]:
    reported = {
        (10, DUET): _peak(14_070, 1264),
        (10, KARY): _peak(11_940, 1224),
        (10, GOSSIP): _peak(6600),
        (50, DUET): _peak(16_570, 2125),
        (50, KARY): _peak(5360, 2373),
        (50, GOSSIP): _peak(3400, 1531),
        (100, DUET): Reported(21_090, 3080, 8),
        (100, LIMITED): _peak(19_000, 4196),
        (100, KARY): Reported(4700, 3276, 2),
        (100, GOSSIP): Reported(3440, None, 1),
        (300, DUET): _peak(20_500),
        (300, KARY): _peak(4200),
        (300, GOSSIP): _peak(2800),
    }
    for (validators, system), figures in reported.items():
        for batch in BATCHES if validators < 300 else [DUET.batch]:
            point = replace(system, validators=validators, batch=batch)
            yield point, figures if batch == DUET.batch else None


def ablation() -> Iterator[Row]:
    reported = {"gossip": (3440, 3480), "kary": (4700, 4880), "duet": (6890, 21_090)}
    for dissemination, by_ring in reported.items():
        for ring, tps in zip(("random", "greedy"), by_ring, strict=True):
            yield Point(dissemination=dissemination, ring=ring), Reported(tps)


def tree_timer() -> Iterator[Row]:
    yield Point(tree_timer="5s"), Reported(21_000)
    yield DUET, Reported(21_090, 3080)
    yield Point(tree_timer="2s"), Reported(16_700, 3100)
    yield Point(tree_timer="1s"), Reported(13_590)
    yield Point(tree_timer="500ms"), Reported(12_020)


def ethereum() -> Iterator[Row]:
    for system in (DUET, KARY, GOSSIP):
        for batch in BATCHES[:3]:
            yield replace(system, placement="ethereum", batch=batch), None


def regions() -> Iterator[Row]:
    return (row for row in ethereum() if row[0].batch == DUET.batch)


def crashes() -> Iterator[Row]:
    reported = {"random:5%": 10_700, "random:10%": 4300, "region:5%": 17_500, "region:10%": 16_200}
    for percent in (5, 10, 33):
        for crash in (f"random:{percent}%", f"region:{percent}%"):
            yield Point(crash=crash), Reported(reported[crash]) if crash in reported else None
        yield replace(GOSSIP, crash=f"random:{percent}%"), None


def leader() -> Iterator[Row]:
    return ((replace(system, crash="leader"), None) for system in (DUET, GOSSIP))


# The slowest comes last.
EXPERIMENTS: dict[str, Callable[[], Iterator[Row]]] = {
    "ablation": ablation,
    "tree-timer": tree_timer,
    "crashes": crashes,
    "leader": leader,
    "regions": regions,
    "ethereum": ethereum,
    "scaling": scaling,
}
