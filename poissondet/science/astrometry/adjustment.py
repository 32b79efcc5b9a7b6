"""The corrections of many fields at once, from their ties to each other and to a reference."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve
from scipy.special import chdtrc

from poissondet.common.typing import Doubles
from poissondet.science.astrometry.pair_match import Tie
from poissondet.science.astrometry.pointing import PointingCorrection, rotation_axes

_TYPICAL_ROLL_DEG = 0.05
"""Star trackers hold the roll to a few arcminutes."""
_LOOSENING, _ROUNDS = 30.0, 4
"""The priors start this many times too wide, and settle within so many rounds."""
_FALSE_ALARM = 0.003
"""Fields whose ties agree with no offset at 3 sigma are left as they are."""


class Pointing(NamedTuple):
    """The middle of a field, and the error that its pointing typically has."""

    ra: float
    dec: float
    systematic_arcsec: float


class Link(NamedTuple):
    """A tie that takes one field onto another."""

    field: int
    other: int | None
    """None for the reference catalogue."""
    tie: Tie


def offset_links(n_fields: int, links: Sequence[Link]) -> list[Link]:
    """The links of those connected sets of fields that have a reference, or are clearly offset."""
    between = [link for link in links if link.other is not None]
    ends = np.array([(link.field, link.other) for link in between], int).reshape(-1, 2)
    graph = sparse.coo_array((np.ones(len(ends)), ends.T), shape=(n_fields, n_fields))
    labels = connected_components(graph, directed=False)[1]
    wanted = {labels[link.field] for link in links if link.other is None}
    chi_squares = defaultdict(list)
    for field, _, tie in between:
        chi_squares[labels[field]].append(
            tie.rotation_arcsec @ tie.information @ tie.rotation_arcsec
        )
    for label, values in chi_squares.items():
        together, worst = chdtrc(3 * len(values), sum(values)), chdtrc(3, max(values))
        if min(together, len(values) * worst) < _FALSE_ALARM:
            wanted.add(label)
    return [link for link in links if labels[link.field] in wanted]


def adjust(
    pointings: Sequence[Pointing], links: Sequence[Link], *, mean_zero: bool = False
) -> dict[int, PointingCorrection]:
    """A block adjustment: weighted least squares for the rotation ω of every linked field.

        minimise  Σ_links (ω_i − ω_j − d)ᵀ W (ω_i − ω_j − d)  +  Σ_fields ω_iᵀ Π_i ω_i

    d and W are a tie's rotation and information, and ω_j is 0 for the reference. The prior Π holds
    what no tie measures. It widens to suit each field's own result, as a Student's t prior does,
    so that it does not hold back a field that is far off.

    Parameters
    ----------
    pointings
        Of all the fields, which the links count from 0.
    mean_zero
        Make the corrections average to zero, for fields that lie on top of each other.
    """
    if not links:
        return {}
    size = len(pointings)
    axes = np.array([rotation_axes(ra, dec) for ra, dec, _ in pointings])
    signs = sparse.lil_array((len(links), size))
    for number, (field, other, _) in enumerate(links):
        signs[number, field] = 1
        if other is not None:
            signs[number, other] = -1
    # The unknowns are each field's shifts east and north and its roll.
    design = sparse.kron(signs, sparse.eye_array(3), format="csr") @ _blocks(axes.swapaxes(1, 2))
    weighted = design.T @ _blocks(np.array([link.tie.information for link in links]))
    normal = weighted @ design
    pull = weighted @ np.concatenate([link.tie.rotation_arcsec for link in links])

    referenced = {link.field for link in links if link.other is None}
    typical = np.array([(s, s, 3600 * _TYPICAL_ROLL_DEG) for *_, s in pointings]).clip(0.1)
    typical[list(referenced)] *= _LOOSENING
    widths = _LOOSENING * typical
    for _ in range(_ROUNDS):
        prior = sparse.diags_array(widths.ravel() ** -2)
        parts = spsolve((normal + prior).tocsc(), pull).reshape(size, 3)
        widths = np.hypot(typical, parts)

    information: dict[int, Doubles] = defaultdict(lambda: np.zeros((3, 3)))
    sources: dict[int, set[int]] = defaultdict(set)
    for field, other, tie in links:
        for end, rows in ((field, tie.rows), (other, tie.other_rows)):
            if end is not None and (other is None or end not in referenced):
                information[end] += tie.information
                sources[end].update(rows.tolist())
    if mean_zero:
        parts -= axes @ np.mean([parts[field] @ axes[field] for field in information], axis=0)

    corrections = {}
    for field, total in sorted(information.items()):
        variances = np.diag(np.linalg.inv(axes[field] @ total @ axes[field].T))
        corrections[field] = PointingCorrection(
            tied_to="reference" if field in referenced else "overlaps",
            ra=pointings[field].ra,
            dec=pointings[field].dec,
            east_arcsec=parts[field, 0],
            north_arcsec=parts[field, 1],
            roll_deg=parts[field, 2] / 3600,
            shift_error_arcsec=np.sqrt(variances[:2].mean()),
            roll_error_deg=np.sqrt(variances[2]) / 3600,
            n_sources=len(sources[field]),
        )
    return corrections


def _blocks(matrices: Doubles) -> sparse.csr_array:
    """(n, 3, 3) matrices along the diagonal."""
    steps = np.arange(len(matrices) + 1)
    return sparse.bsr_array((matrices, steps[:-1], steps)).tocsr()
