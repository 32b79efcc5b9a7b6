import numpy as np
import pytest
from scipy.ndimage import binary_closing

from poissondet.science.pixels.closing import with_gaps_closed


@pytest.mark.parametrize("reach", [1, 3, 5])
def test_gaps_are_closed_as_scipy_closes_them(reach):
    usable = np.random.default_rng(reach).random((40, 51)) < 0.5 / reach**2
    square = np.ones((2 * reach + 1,) * 2)
    expected = binary_closing(np.pad(usable, reach), square)[reach:-reach, reach:-reach]
    np.testing.assert_array_equal(with_gaps_closed(usable, reach), expected)
