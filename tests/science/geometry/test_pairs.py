import numpy as np
import pytest
from scipy.spatial.distance import cdist

from poissondet.science.geometry.pairs import pairs_within


@pytest.mark.parametrize(("n_centres", "n_places"), [(0, 5), (5, 0), (40, 60), (400, 600)])
def test_each_centre_finds_the_places_within_its_own_radius(n_centres, n_places):
    random = np.random.default_rng(0)
    centres, places = (random.uniform(0, 200, (n, 2)) for n in (n_centres, n_places))
    radii = np.exp(random.uniform(-1, 4, n_centres))
    found = np.column_stack(pairs_within(centres, radii, places)).tolist()
    assert sorted(found) == np.argwhere(cdist(centres, places) <= radii[:, None]).tolist()
