"""Stored stages are reused while ALGORITHM_VERSION stands, so results must stand with it."""

import numpy as np
import pytest

from poissondet.version import ALGORITHM_VERSION
from tests.release import golden


@pytest.mark.parametrize("case", golden.CASES)
def test_results_change_only_with_the_algorithm_version(case, client, tmp_path):
    assert golden.frozen_version() == ALGORITHM_VERSION, "run python -m tests.release.golden"
    expected = golden.frozen(case)
    assert len(expected[f"{case}/detections/RATE"]) >= 10
    changed = golden.differences(golden.products(case, tmp_path, client), expected)
    assert not changed, "raise ALGORITHM_VERSION, then run python -m tests.release.golden"


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("survey/detections/RATE", lambda values: values * 1.01),
        ("survey/detections/RA", lambda values: values + 3 / 3600),
        ("survey/detections/DET_ML", lambda values: values[:-1]),
        ("survey/detections/SCTS", lambda values: values * np.nan),
    ],
)
def test_a_small_change_is_noticed(name, change):
    expected = golden.frozen("survey")
    assert golden.differences(expected | {name: change(expected[name])}, expected) == [name]
