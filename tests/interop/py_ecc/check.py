"""Runs the program in docs/verifying.md on a live certificate and on altered ones."""

import copy
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

Json = Any
PAGE = Path(__file__).resolve().parents[3] / "docs" / "verifying.md"


def load_documented_program() -> dict[str, Any]:
    (source,) = re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)
    program: dict[str, Any] = {"__name__": "verifying"}
    exec(compile(source, str(PAGE), "exec"), program)
    return program


def alterations(other: Json) -> list[tuple[str, Callable[[Json], object]]]:
    """Each with the complaint that it must draw. `other` is a genuine commit of another height."""

    def signers(signed: Json) -> list[int]:
        indexes: list[int] = signed["commit"]["certificate"]["signers"]
        return indexes

    def swap_signer(signed: Json) -> None:
        # Either another three of the four, or three where all four signed.
        signed["commit"]["certificate"]["signers"] = (
            [1, 2, 3] if signers(signed) == [0, 1, 2] else [0, 1, 2]
        )

    def change_app_hash(signed: Json) -> None:
        signed["header"]["app_hash"] = "00" + signed["header"]["app_hash"]

    their_signature = other["commit"]["certificate"]["signature"]
    return [
        ("signature", lambda s: s["commit"]["certificate"].update(signature=their_signature)),
        ("signature", lambda s: s["commit"].update(round=s["commit"]["round"] + 1)),
        ("signature", swap_signer),
        ("two thirds", lambda s: s["commit"]["certificate"].update(signers=signers(s)[:2])),
        ("two thirds", lambda s: s["commit"]["certificate"].update(signers=signers(s)[:1] * 3)),
        ("header", lambda s: s["header"].update(encoded=other["header"]["encoded"])),
        ("header", change_app_hash),
    ]


def main(url: str) -> None:
    program = load_documented_program()
    get, verify = program["get"], program["verify"]
    chain_id = get(url, "status")["node_info"]["network"]
    first, third = (get(url, f"commit?height={height}")["signed_header"] for height in (1, 3))
    validators = program["validators_at"](url, 3)
    program["check_keys"](validators)
    verify(chain_id, program["validators_at"](url, 1), first)
    verify(chain_id, validators, third)

    for complaint, alter in alterations(first):
        altered = copy.deepcopy(third)
        alter(altered)
        try:
            verify(chain_id, validators, altered)
        except ValueError as error:
            if complaint not in str(error):
                raise
        else:
            sys.exit(f"an altered commit passed: {altered}")


if __name__ == "__main__":
    main(sys.argv[1])
