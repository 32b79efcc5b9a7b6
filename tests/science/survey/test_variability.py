import numpy as np
import pytest
from scipy.special import ndtr

from poissondet.science.geometry.sphere import unit_vectors
from poissondet.science.stacking import overlap_groups
from poissondet.science.stacking.overlap_groups import likeliest_pairs
from poissondet.science.survey.variability import chance_of_misses

FLUXES = np.linspace(0, 12, 121)


@pytest.mark.parametrize("n_fields", [2, 12])
def test_constant_sources_near_the_limit_are_seldom_called_variable(n_fields):
    """Each field measures the flux with a normal error, and finds it from 3.5 sigma on."""
    random = np.random.default_rng(n_fields)
    errors = np.linspace(1, 0.5, n_fields)
    measured = random.normal(random.uniform(1, 6, (3000, 1)), errors)
    found = (measured > 3.5 * errors)[(measured > 3.5 * errors).any(axis=1)]
    measured = measured[(measured > 3.5 * errors).any(axis=1)]
    logs = -0.5 * np.einsum("sf,sfk->sk", found / errors**2, (measured[..., None] - FLUXES) ** 2)
    source, field = np.nonzero(~found)
    missing = ndtr(3.5 - FLUXES / errors[field, None])
    chances = chance_of_misses(logs, found.sum(axis=1), source, missing)
    assert np.array_equal(np.isnan(chances), found.all(axis=1))
    assert np.mean(chances < 0.01) < 0.01


def test_several_doubtful_misses_add_up():
    exact = np.where(FLUXES == 5, 0, -1e3)[None]
    missing = np.full((3, FLUXES.size), 0.05)
    assert chance_of_misses(exact, np.ones(1), np.zeros(3, int), missing) == pytest.approx(0.05**3)


def test_a_field_seen_very_often_has_few_partners_and_its_duplicate_among_them():
    ra, dec = np.random.default_rng(0).normal(0, 0.01, (2, 300))
    ra[250], dec[250] = ra[7], dec[7]
    pairs = likeliest_pairs(unit_vectors(ra, dec), np.full(300, 0.2), np.full(300, np.nan))
    assert len(pairs) < 300 * 15
    assert [7, 250] in pairs.tolist()


def test_pairs_do_not_depend_on_how_many_are_held_at_once(monkeypatch):
    random = np.random.default_rng(0)
    directions, radii = (
        unit_vectors(*random.normal(10, 0.5, (2, 200))),
        random.uniform(0.05, 0.3, 200),
    )
    apart = np.degrees(np.arccos((directions @ directions.T).clip(max=1)))
    touching = np.argwhere(np.triu(apart < radii + radii[:, None], 1))
    at_once = likeliest_pairs(directions, radii, np.arange(200.0))
    monkeypatch.setattr(overlap_groups, "_PAIRS_AT_ONCE", 500)
    assert np.array_equal(likeliest_pairs(directions, radii, np.arange(200.0)), at_once)
    assert np.array_equal(
        np.unique(overlap_groups.touching_circles(directions, radii), axis=0), touching
    )
