import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """The folder of real observations."""
    folder = os.environ.get("POISSONDET_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set POISSONDET_TEST_DATA to the folder of real observations")
    return Path(folder).resolve()
