from pathlib import Path

import pytest

from duet_fleet import cost
from duet_fleet.console import FleetError
from duet_fleet.files import ANSIBLE_DIR
from duet_fleet.grid import Point, parse_sweep, read_sweep
from duet_fleet.placement import REGIONS, smallest_fleet


def test_grids_inherit_multiply_and_never_repeat_a_point() -> None:
    points = parse_sweep("""
        validators = [4, 7]
        [[grid]]
        tree_timer = ["3s", "500ms"]
        [[grid]]
        validators = [7, 10]
    """)
    expected = [(4, 3000), (4, 500), (7, 3000), (7, 500), (10, 3000)]
    assert [(point.validators, point.tree_timer) for point in points] == expected
    assert len({point.name for point in points}) == 5


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_file_reads_the_same_however_it_was_saved(encoding: str, tmp_path: Path) -> None:
    path = tmp_path / "sweep.toml"
    path.write_bytes('# café\r\nValidators = "4"\r\nprofile = "Paper"\r\n'.encode(encoding))
    assert read_sweep(path) == [Point(4, profile="paper")]


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("profiles = 'paper'", "unknown key 'profiles'; did you mean profile"),
        ("profile = paper", "line 2"),
        ("tree_timer = 3", "tree_timer is 3, but must be a duration"),
        ("batch = true", "batch is True, but must be a whole number"),
        ("ring = []", "ring is an empty list"),
        ("duration = '10s'", "must be over 15000ms"),
        ("[[grid]]\ncrash = 'random:40%'", "1: crash random:40% stops 2 of 4"),
        ("crash = 'region:5%'", "stops none of 4"),
        ("tree_timer = '2h'", "at most an hour"),
        ("version = 2", "reads version 1"),
        pytest.param("seed = " + "[" * 5000, "nest too deeply", id="deep"),
        pytest.param(f"seed = {[0] * 101}\nbatch = {[1] * 100}", "at most 10000", id="wide"),
    ],
)
def test_a_mistake_is_named(line: str, complaint: str, tmp_path: Path) -> None:
    path = tmp_path / "sweep.toml"
    path.write_text(f"validators = 4\n{line}\n")
    with pytest.raises(FleetError, match=f"sweep.toml.*{complaint}"):
        read_sweep(path)


def test_the_ready_sweeps_hold_the_papers_grids() -> None:
    sizes = {path.stem: len(read_sweep(path)) for path in ANSIBLE_DIR.glob("sweeps/*.toml")}
    expected = {"scaling": 43, "ablation": 6, "tree-timer": 5, "ethereum": 12, "crashes": 13}
    assert sizes == expected | {"smoke": 4, "tuned": 10}


def test_a_fleet_covers_every_placement_in_the_sweep() -> None:
    shares = {name: region.ethereum_share for name, region in REGIONS.items()}
    assert smallest_fleet([(100, "ethereum")]) == {name: n for name, n in shares.items() if n}
    both = smallest_fleet([(100, "ethereum"), (50, "uniform")])
    assert both == {name: max(share, 5) for name, share in shares.items()}


def test_transfer_is_priced_where_it_leaves_a_region() -> None:
    # 10 MB/s for 100 s is 1 GB from each host. Ten regions' prices add up to $0.484.
    spread = cost.of_sweep(dict.fromkeys(REGIONS, 1), [Point(10, load=10_000, duration=100_000)])
    assert (spread.transfer_gb, spread.transfer_usd) == pytest.approx((10, 0.484))
    assert cost.of_sweep({"us-east-1": 1}, [Point(1)]).transfer_usd == 0
    assert cost.ceiling({"us-east-1": 1, "us-east-2": 1}, 1).transfer_gb == pytest.approx(2520)
    # Hosts of one region are in different zones, and that traffic is charged too.
    assert cost.ceiling({"us-east-1": 2}, 1).transfer_usd == pytest.approx(50.4)
