"""One mock field, with kernels for this processor and for one without AVX or fused multiplication.

python -m benchmarks.unlike_processors
"""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks import sky

OLD_PROCESSOR = {"NUMBA_CPU_NAME": "nehalem", "NUMBA_CPU_FEATURES": ""}
COLUMNS = "DET_ML", "SCTS", "X_IMA", "Y_IMA", "EXT"


def detections():
    """Of two images with a chip gap, one sparse and one dense, and with some extended sources."""
    random, shape = np.random.default_rng(0), (251, 251)
    places, exposure = sky.lattice(random, 251, 32), np.ones((2, *shape))
    exposure[0, :, 110:113] = 0
    counts = [
        sky.draw(random, shape, background, places[5:], 60)
        + sky.draw(random, shape, 0, places[:5], 400, extent_px=4)
        for background in (0.05, 0.7)
    ]
    table, maps = sky.detect(np.array(counts) * exposure, exposure=exposure, return_maps=True)
    columns = {name: np.array(table[name]) for name in COLUMNS}
    return columns | {"limit": maps.limit_rate}


def differences():
    """The largest of each column and of the limit: in pixels for positions, else relative."""
    command = [sys.executable, "-m", __spec__.name, "--dump"]
    checkout = Path(__file__).parents[1]
    old = pickle.loads(
        subprocess.check_output(command, env=os.environ | OLD_PROCESSOR, cwd=checkout)
    )
    own = detections()
    if len(own["SCTS"]) != len(old["SCTS"]):
        raise AssertionError(f"{len(own['SCTS'])} sources here, and {len(old['SCTS'])} there")
    scales = {name: 1 if name.endswith("IMA") else own[name].clip(0.1) for name in own}
    return {name: np.nanmax(np.abs(own[name] - old[name]) / scales[name]) for name in own}


if __name__ == "__main__":
    if "--dump" in sys.argv:
        sys.stdout.buffer.write(pickle.dumps(detections()))
    else:
        print(f"{len(detections()['SCTS'])} sources")
        for name, difference in differences().items():
            print(f"{name}: {difference:.1e}")
