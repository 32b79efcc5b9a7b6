"""Numbers as words, for messages."""


def counted(number: int, noun: str) -> str:
    """Such as `1 field` or `1,200 fields`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    """In the smallest of seconds, minutes and hours that needs no more than two digits."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
