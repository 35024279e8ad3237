from collections.abc import Container
from typing import Any

from duet import next_wave


def network(powers: list[int], down: Container[int] = ()) -> list[dict[str, Any]]:
    status = {"release": "old", "height": 9, "powers": dict(enumerate(powers))}
    return [
        {
            "inventory_hostname": f"h{index}",
            "duet_release": "new",
            "duet_entry": {"validator": {"id": index}},
            "duet_now": status | {"healthy": index not in down},
        }
        for index in range(len(powers))
    ]


def test_a_wave_leaves_more_than_two_thirds_of_the_power() -> None:
    sizes = [len(next_wave(network([1] * count), 100, True)) for count in (3, 4, 6, 7, 100)]
    assert sizes == [0, 1, 1, 2, 33]
    assert next_wave(network([5, 1, 1, 1, 1]), 100, True) == ["h1", "h2"]
    assert len(next_wave(network([1] * 100), 10, True)) == 10


def test_a_sick_node_goes_first_and_uses_up_the_spare_power() -> None:
    assert next_wave(network([1] * 4, down={2}), 4, True) == ["h2"]


def test_a_validator_that_cannot_be_seen_counts_as_down() -> None:
    assert next_wave(network([1] * 4)[:3], 1, True) == []


def test_a_halted_chain_is_upgraded_only_on_request() -> None:
    halted = network([1] * 4, down=range(4))
    assert (next_wave(halted, 1, True), next_wave(halted, 1, False)) == ([], ["h0"])
