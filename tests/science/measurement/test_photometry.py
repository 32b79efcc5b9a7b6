"""Sources that are measured together, against the same sources alone."""

import numpy as np
import pytest

from benchmarks import sky
from poissondet.kernels.fit.cutouts import cut_out
from poissondet.science.candidates.peaks import as_candidates
from poissondet.science.chain.in_memory import array_field, clean_cubes
from poissondet.science.measurement.photometry import Photometry
from poissondet.science.model.tile_pixels import VisitScene
from poissondet.science.model.tiles import Box
from poissondet.science.psf.psf_models import King
from poissondet.settings import Settings

PLACES = np.array([(15.2, 14.7), (45.0, 15.4), (15.5, 45.1), (45.3, 45.0)])
RANDOM = np.random.default_rng(0)
COUNTS = np.array([sky.draw(RANDOM, (60, 60), 0.3, PLACES, [200, 3, 40, 9]) for _ in range(3)])
EXPOSURE = np.ones(COUNTS.shape)
EXPOSURE[1:, 30:, :30] = 0  # Only the first image sees the third source,
EXPOSURE[:, 30:, 30:] = 0  # and none the last.


def photometry_of(places, images=slice(None)):
    cubes = clean_cubes(COUNTS[images], 0.3, EXPOSURE[images])
    field = array_field(cubes, King(core_arcsec=1.4, slope=1.5), Settings())
    pixels = VisitScene(field, Box(0, 60, 0, 60), cubes, np.zeros(field.n_images, bool)).pixels
    sources = as_candidates(field, *places.T, np.zeros(len(places)))
    nobody = field.no_sources().rows, np.zeros(0, np.int64)
    cuts = [
        cut_out(pixels, field.psf_tables, row, np.zeros(1), *nobody)
        for row in sources.rows[:, None]
    ]
    return Photometry.of(field, cuts, sources, np.full(len(places), 2.4))


@pytest.mark.parametrize("number", range(3))
def test_a_source_is_measured_alike_in_any_company(number):
    together, alone = (photometry_of(p).forced(0.9) for p in (PLACES[:3], PLACES[[number]]))
    for name in ("SCTS", "SCTS_ERR", "RATE_ERR_LO", "RATE_ERR_HI", "RATE_UPPER", "DET_ML"):
        assert together[name][number] == pytest.approx(alone[name][0], rel=1e-9)


def test_some_of_the_images_give_what_they_give_as_a_field_of_their_own():
    seen, part = photometry_of(PLACES).in_images(range(1, 3))
    assert seen.tolist() == [0, 1]
    found, expected = part.forced(0.9), photometry_of(PLACES[:2], slice(1, 3)).forced(0.9)
    for name in ("SCTS", "SCTS_ERR", "RATE", "RATE_UPPER", "DET_ML"):
        assert found[name] == pytest.approx(expected[name], rel=1e-3)
    assert photometry_of(PLACES[2:]).in_images(range(1, 3)) is None
