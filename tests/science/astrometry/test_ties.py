import numpy as np
import pytest

from benchmarks import astrometry
from poissondet.science.astrometry.adjustment import Link, Pointing, adjust, offset_links
from poissondet.science.astrometry.pair_match import Positions, find_tie
from poissondet.science.geometry import sphere
from poissondet.science.geometry.grid import Grid


@pytest.mark.parametrize("place", [(150, 2), (0.01, -89.95)])
def test_a_shift_and_a_turn_are_recovered_from_15_counterparts_among_600_strangers(place):
    rng = np.random.default_rng(1)
    made = [c for _ in range(40) if (c := astrometry.correction_found(rng, 15, 600, *place))]
    assert len(made) >= 38
    pulls = astrometry.misses_and_pulls(made)[1]
    assert np.abs(pulls.mean(axis=0)).max() < 0.5
    assert pulls.std() == pytest.approx(1, abs=0.25)


def test_strangers_alone_give_no_correction():
    rng = np.random.default_rng(2)
    assert not any(astrometry.correction_found(rng, 0) for _ in range(100))


def chain_of_fields(rng, shifts_arcsec):
    """Fields in a row, each of which overlaps the next, with their positions shifted north."""
    plane = Grid.tangent(40, -30, 1, (1, 1))
    true = rng.uniform([-500, -500], [500 * len(shifts_arcsec), 500], (60 * len(shifts_arcsec), 2))
    fields, pointings = [], []
    for number, shift in enumerate(shifts_arcsec):
        seen = rng.normal(true[np.abs(true[:, 0] - 500 * number) < 500] + (0, shift), 0.5)
        fields.append(
            Positions(sphere.unit_vectors(*plane.to_sky(*seen.T)), np.full(len(seen), 0.5))
        )
        pointings.append(Pointing(*map(float, plane.to_sky(500 * number, 0)), 1.5))
    links = [Link(n, n + 1, find_tie(fields[n], fields[n + 1], 4)) for n in range(len(fields) - 1)]
    return fields, pointings, links, sphere.unit_vectors(*plane.to_sky(*true.T))


def test_fields_that_agree_are_left_alone():
    links = chain_of_fields(np.random.default_rng(3), [1, 1, 1])[2]
    assert offset_links(3, links) == []


def test_a_reference_in_one_field_ties_its_neighbours_too():
    shifts = np.array([3, -2, 0.5])
    fields, pointings, links, true = chain_of_fields(np.random.default_rng(4), shifts)
    alone = adjust(pointings, offset_links(3, links), mean_zero=True)
    assert [c.north_arcsec for c in alone.values()] == pytest.approx(
        shifts.mean() - shifts, abs=0.4
    )

    links.append(Link(0, None, find_tie(fields[0], Positions(true, np.zeros(len(true))), 4)))
    tied = adjust(pointings, offset_links(3, links))
    assert [c.tied_to for c in tied.values()] == ["reference", "overlaps", "overlaps"]
    assert [c.north_arcsec for c in tied.values()] == pytest.approx(-shifts, abs=0.5)
    ra, dec = sphere.angles(fields[0].directions)
    moved = tied[0].apply(ra, dec)
    assert np.mean(moved[1] - dec) * 3600 == pytest.approx(-3, abs=0.2)
    assert np.array(tied[0].undo(*moved)) == pytest.approx(np.array([ra, dec]), abs=1e-10)
