"""Pieces of work, and the short-lived files in which one stage leaves them for the next."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from poissondet.common import files
from poissondet.store.output_folder import STATE


def batches(costs: ArrayLike, budget: float) -> list[range]:
    """Cut a list into runs of about this cost each."""
    costs = np.asarray(costs, float)
    starts = np.unique((np.cumsum(costs) - costs) // budget, return_index=True)[1].tolist()
    return [range(*ends) for ends in zip(starts, [*starts[1:], costs.size], strict=False)]


def scratch(output: str) -> str:
    return f"{output}/{STATE}/merge"


def save_piece(output: str, stage: str, number: int, **arrays: Any) -> None:
    """They hold records of mixed types, which zarr has no stable format for; zip checks them."""
    with files.replacing(f"{scratch(output)}/{stage}-{number}.npz") as partial:
        np.savez(partial, **arrays)


def load_piece(output: str, stage: str, number: int, *names: str) -> list[NDArray[Any]]:
    path = f"{scratch(output)}/{stage}-{number}.npz"
    with files.open_file(path) as file, np.load(file) as arrays:
        return [arrays[name] for name in names]


def load_pieces(
    output: str, stage: str, numbers: Iterable[int], name: str
) -> Iterable[NDArray[Any]]:
    return (load_piece(output, stage, number, name)[0] for number in numbers)


def reconcile(what: str, found: int | np.integer, expected: int) -> None:
    if found != expected:
        raise RuntimeError(f"The merge has {found:,} {what} where it expects {expected:,}")
