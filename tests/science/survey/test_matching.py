import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from poissondet.science.statistics.group_by import Runs
from poissondet.science.survey import matching, merge_detections


def points(xy, field, scatter=1.0, core_arcsec=0.0):
    """Detections on a plane, in arcsec."""
    size = len(field)
    core = np.broadcast_to(core_arcsec, size)
    return matching.Points(
        np.column_stack([np.reshape(xy, (size, 2)), np.full(size, 206265.0)]),
        matching.scatter(np.sqrt(2) * np.broadcast_to(scatter, size), core),
        np.array(field),
        core > 0,
    )


def leaders(points):
    return matching.find_leaders(points, matching.find_match_groups(points))


def test_the_tolerance_follows_the_errors():
    xy = [(0, 0), (7, 0)]
    assert leaders(points(xy, [0, 1], scatter=1)).tolist() == [0, 1]
    assert leaders(points(xy, [0, 1], scatter=[2, 1])).tolist() == [1, 1]


def test_a_close_pair_stays_two_sources():
    assert leaders(points([(0, 0), (3, 0), (3.2, 0), (0.4, 0)], [0, 0, 1, 1])).tolist() == [
        0,
        1,
        1,
        0,
    ]


def test_a_precise_detection_does_not_take_its_neighbours_partner():
    found = leaders(points([(0, 0), (4, 0), (4.1, 0)], [0, 0, 1], scatter=[0.9, 1, 1]))
    assert found.tolist() == [0, 1, 1]


def test_a_cluster_matches_by_its_size_and_leaves_the_point_source_on_it_alone():
    xy = [(0, 0), (25, 0), (22, 0)]
    assert leaders(points(xy, [0, 1, 0], core_arcsec=[30, 35, 0])).tolist() == [0, 0, 2]


def test_a_source_seen_thousands_of_times_is_one():
    rng = np.random.default_rng(1)
    assert np.unique(leaders(points(rng.normal(size=(5000, 2)), np.arange(5000)))).size == 1


@pytest.mark.parametrize("seed", range(4))
def test_crowds_never_join_one_field_twice_and_groups_only_save_time(seed):
    rng = np.random.default_rng(seed)
    size = 400
    scatter, core = rng.lognormal(0, 0.6, size), 20.0 * (rng.random(size) < 0.03)
    crowd = points(rng.uniform(0, 400, (size, 2)), rng.integers(0, 5, size), scatter, core)
    found = leaders(crowd)
    assert np.unique(found).size < 0.95 * size
    assert len(set(zip(found, crowd.field, strict=True))) == size
    assert found.tolist() == matching.find_leaders(crowd, np.zeros(size, int)).tolist()


def test_names_are_truncated_as_astropy_spells_them_and_never_repeat():
    rng = np.random.default_rng(2)
    ra, dec = rng.uniform(0, 360, 200), rng.uniform(-90, 90, 200)
    sky = SkyCoord(ra, dec, unit="deg")
    hours = sky.ra.to_string(u.hour, sep="", precision=6, pad=True)
    degrees = sky.dec.to_string(sep="", precision=6, pad=True, alwayssign=True)
    expected = [f"X J{h[:8]}{d[:7]}" for h, d in zip(hours, degrees, strict=True)]
    assert merge_detections.designations("X", ra, dec).astype(str).tolist() == expected

    names = merge_detections.designations("X", np.full(30, 359.999999), np.full(30, -1e-5)).astype(
        str
    )
    assert names[:2].tolist() == ["X J235959.9-000000", "X J235959.9-000000b"]
    assert len(set(names)) == 30


def variable_share(counts, exposures):
    return combined(counts, exposures)["VARIABLE"].mean()


def combined(counts, exposures, **columns):
    """Sources with these (source, visit) counts and no background."""
    n_sources, n_visits = counts.shape
    # Where the Poisson likelihood falls by a half, to second order.
    low, high = ((np.sqrt(counts) + side / 3) / exposures for side in (-1, 1))
    rates = {"RATE": counts / exposures, "RATE_ERR": (low + high) / 2}
    rates |= {"RATE_ERR_LO": low, "RATE_ERR_HI": high}
    ones = ("RA", "DEC", "RADEC_ERR", "scatter", "error", "N_VISITS", "SCTS", "FLAGS", "rate_kind")
    table = {name: values.ravel() for name, values in rates.items()}
    table |= {name: np.ones(counts.size) for name in (*ones, "flux_kind", "QUALITY", "P_REAL")}
    table |= {
        name: np.full(counts.size, np.nan) for name in ("FLUX", "FLUX_ERR", "VAR_PROB", "EXT")
    }
    members = Runs(np.repeat(np.arange(n_sources), n_visits))
    table |= {name: np.array(values, float) for name, values in columns.items()}
    return merge_detections.combine(table, members)


@pytest.mark.parametrize("third", [{"VAR_PROB": [np.nan, np.nan, 1e-6]}, {"EXT": [0, 0, 9]}])
def test_an_untrusted_detection_neither_moves_a_trusted_source_nor_decides_if_it_varies(third):
    alone = combined(np.array([[100, 120]]), 1, RA=[1, 1.0002])
    joined = combined(
        np.array([[100, 120, 900]]), 1, RA=[1, 1.0002, 1.001], QUALITY=[0, 1, 3], **third
    )
    assert alone["RA"] == pytest.approx(1.0001) and 0.05 < alone["VAR_PROB"] < 0.5
    for name in ("RA", "RADEC_ERR", "RATE", "VAR_PROB"):
        assert joined[name] == alone[name]


def test_an_extended_source_is_never_variable():
    source = combined(np.array([[100, 900]]), 1, EXT=[9, 0], VAR_PROB=[np.nan, 1e-6])
    assert np.isnan(source["VAR_PROB"]) and not source["VARIABLE"]


@pytest.mark.parametrize("exposures", [[1, 1], [1, 20], [1, 2, 3, 1, 1, 5, 1, 1]])
def test_one_constant_source_in_a_hundred_is_called_variable(exposures):
    rng, exposures = np.random.default_rng(3), np.array(exposures)
    counts = np.maximum(rng.poisson(15 * exposures, (20_000, exposures.size)), 1)
    assert 0.005 < variable_share(counts, exposures) < 0.016
    counts[:, 0] = rng.poisson(75, len(counts))
    assert variable_share(counts, exposures) > 0.98
