"""The golden products: what three seeded mocks give, frozen beside ALGORITHM_VERSION.

python -m tests.release.golden            freeze them anew, after raising ALGORITHM_VERSION
python -m tests.release.golden --exact    compare bit for bit, on the processor that froze them
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

import poissondet
from poissondet.products.mock_survey import write_mock_survey
from poissondet.version import ALGORITHM_VERSION

FROZEN = Path(__file__).with_name("golden.npz")
ROUNDING = 2e-3
"""Processors differ in their last bits, and a fit's stopping point magnifies that."""

CASES = {
    "survey": (
        {"seed": 1, "fields": 2, "size_px": 160, "cameras": 2, "bands_kev": [(0.5, 2), (2, 10)]},
        {},
    ),
    "stack": (
        {"seed": 2, "fields": 3, "size_px": 128, "spacing": 0.1, "variable_share": 0.3},
        {"stack": True},
    ),
    "cluster": (
        {
            "seed": 3,
            "fields": 1,
            "size_px": 200,
            "min_flux": 2e-14,
            "extended_share": 0.3,
            "density_per_deg2": 350,
        },
        {},
    ),
}


def products(case, folder, client=None):
    """Every numeric column of a case's tables, and a sample of the pixels of its maps."""
    mock, settings = CASES[case]
    manifest = write_mock_survey(folder / "mock", **mock).manifest
    output = folder / "out"
    assert not poissondet.run(manifest, output, client=client, progress=False, **settings).failed
    found = {}
    for path in sorted([*output.glob("*.fits"), *output.glob("survey/*.ecsv")]):
        for name, column in Table.read(path).columns.items():
            if column.dtype.kind in "fiub":
                values = np.ma.filled(np.ma.asarray(column).astype(float), np.nan)
                found[f"{case}/{path.stem}/{name}"] = np.array(values)
    for path in sorted(output.glob("fields/*/sensitivity.fits")):
        found[f"{case}/{path.parent.name}/limit"] = fits.getdata(path)[::5, ::5].astype(float)
    return found


def frozen(case):
    with np.load(FROZEN) as stored:
        return {name: stored[name] for name in stored if name.startswith(f"{case}/")}


def frozen_version():
    with np.load(FROZEN) as stored:
        return int(stored["ALGORITHM_VERSION"])


def differences(found, expected, tolerance=ROUNDING):
    """The names of the expected values that have changed. New columns are no change."""

    def agrees(name):
        values = expected[name]
        spread = np.ptp(values[np.isfinite(values)]) if np.isfinite(values).any() else 0
        # Positions are large numbers that must agree far better than their size suggests.
        scale = np.minimum(np.abs(values), spread or np.inf)
        near = np.abs(found[name] - values) <= tolerance * (scale + 0.01 * spread)
        return np.all(near | (found[name] == values) | (np.isnan(found[name]) & np.isnan(values)))

    with np.errstate(invalid="ignore"):
        return [
            name
            for name, values in expected.items()
            if name not in found or found[name].shape != values.shape or not agrees(name)
        ]


def main(exact):
    found = {}
    for case in CASES:
        with tempfile.TemporaryDirectory() as folder:
            found |= products(case, Path(folder))
    if FROZEN.exists() and (exact or frozen_version() == ALGORITHM_VERSION):
        expected = {name: values for case in CASES for name, values in frozen(case).items()}
        if changed := differences(found, expected, 0 if exact else ROUNDING):
            sys.exit(f"Changed: {', '.join(changed)}.\nIf that is meant, raise ALGORITHM_VERSION.")
    if exact:
        print(f"All {len(found)} golden products are identical.")
    else:
        np.savez_compressed(FROZEN, ALGORITHM_VERSION=ALGORITHM_VERSION, **found)


if __name__ == "__main__":
    main(exact="--exact" in sys.argv)
