"""How the tool speaks to its operator."""

import sys


class FleetError(Exception):
    """A failure whose message says what was wrong and what to do."""


def _visible(character: str) -> str:
    """Messages quote files and hosts, whose escapes a terminal must not obey."""
    return character if character.isprintable() or character in "\n\t" else ascii(character)[1:-1]


def say(message: str) -> None:
    # One write, since regions report from their own threads.
    try:
        sys.stderr.write("".join(map(_visible, message)) + "\n")
        sys.stderr.flush()
    except OSError:
        pass  # A closed terminal must not stop a teardown.


def confirm(question: str) -> None:
    if not sys.stdin.isatty():
        raise FleetError("nothing was launched; pass --yes to accept the cost without a terminal")
    say(f"{question} [y/N]")
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise FleetError("nothing was launched")
