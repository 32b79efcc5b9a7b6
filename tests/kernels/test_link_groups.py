import numpy as np
import pytest
from scipy.spatial import cKDTree

from poissondet.kernels.fit.groups import link_groups


@pytest.mark.parametrize("seed", range(4))
def test_groups_are_those_of_joining_lists(seed):
    rng = np.random.default_rng(seed)
    xy, span, most = rng.uniform(0, 100, (300, 2)), 9.0, 5
    pairs = rng.permutation(cKDTree(xy).query_pairs(7, output_type="ndarray"))
    group_of = [[index] for index in range(len(xy))]
    for one, other in pairs:
        joined = sorted({*group_of[one], *group_of[other]})
        if len(joined) <= most and np.abs(xy[joined] - xy[joined[0]]).max() <= span:
            for index in joined:
                group_of[index] = joined
    assert {len(group) for group in group_of} == set(range(1, most + 1))
    assert link_groups(xy, pairs, span, most).tolist() == [group[0] for group in group_of]
