"""What messages are made of."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

_PARTICULARS = re.compile(r"^\S+: |\S*(\d|/|\w[._]\w)\S*")
"""What differs between repeats of one message: a leading label, numbers, and names of files."""
_MOST_KINDS = 1000
"""It bounds the memory, where every field has a message of its own."""


def printable(text: str) -> str:
    """Users' names and headers must not steer the terminal or forge a line of the log."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def counted(number: int, noun: str) -> str:
    """Such as `1 field` or `1,200 fields`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@dataclass
class _Kind:
    field: str
    message: str
    n_fields: int = 0
    n_messages: int = 0


class GroupedMessages:
    """Messages that differ only in their numbers and names, each kind told once."""

    def __init__(self) -> None:
        self._kinds: dict[str, _Kind] = {}

    def add(self, messages: Iterable[str], field: str = "") -> None:
        """Take all the messages of one field, or those that belong to none."""
        seen = set()
        for message in messages:
            pattern = " ".join(_PARTICULARS.sub("", message).split())
            if pattern in self._kinds or len(self._kinds) < _MOST_KINDS:
                kind = self._kinds.setdefault(pattern, _Kind(field, message))
                if field < kind.field:  # The example does not depend on which field ends first.
                    kind.field, kind.message = field, message
                kind.n_fields += pattern not in seen
                kind.n_messages += 1
                seen.add(pattern)

    def lines(self) -> list[str]:
        """An example of each kind and how often it came, those of the most fields first."""
        lines = []
        for kind in sorted(self._kinds.values(), key=lambda kind: (-kind.n_fields, kind.field)):
            line = f"{kind.field}: {kind.message}" if kind.field else kind.message
            if kind.n_messages > 1:
                where = f", in {counted(kind.n_fields, 'field')}" if kind.n_fields > 1 else ""
                line += f" ({kind.n_messages:,} like this{where}.)"
            lines.append(line)
        return lines


def duration(seconds: float) -> str:
    """In the smallest of seconds, minutes and hours that needs no more than two digits."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
