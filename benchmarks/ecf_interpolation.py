"""How well an interpolated ECF meets the one that a real response gives.

A response's own factors in a mission's tabulated bands stand in for the table. Those of other
bands are then interpolated, and compared with the response's.

    python -m benchmarks.ecf_interpolation ARF RMF [ARF RMF ...]
"""

import itertools
import sys

import numpy as np
from ecfxa import XMMEPIC, SwiftXRT, eROSITA

from poissondet.inputs.fluxes.effective_area import energy_flux, recovered_area
from poissondet.inputs.fluxes.responses import read_response
from poissondet.inputs.formats.fits_reader import FitsFiles
from poissondet.settings.method_settings import SpectrumSettings

SPECTRA = [(1.7, 3e20), (1.4, 1e20), (2.0, 3e20), (2.2, 1e21)]
EDGES_KEV = [0.3, 0.4, 0.5, 0.7, 1, 1.2, 1.5, 2, 2.3, 3, 4, 5, 7, 8, 10]
KINDS = {"0.5-8 keV": None, "Edges 4 times apart or more": (4, 99), "1.5 to 4 times": (1.5, 4)}


def errors(response, tabulated):
    """Each band between the edges, with the relative error of its interpolated factor."""

    def true_ecf(band, spectrum):
        return response.count_rate([band], spectrum) / energy_flux(band, spectrum)

    for index, column in SPECTRA:
        spectrum = SpectrumSettings(photon_index=index, nh_cm2=column)
        area = recovered_area(true_ecf, tabulated, spectrum)
        for band in set(itertools.combinations(EDGES_KEV, 2)) - set(tabulated):
            yield band, area.count_rate(band, spectrum) / response.count_rate([band], spectrum) - 1


def is_of_kind(band, ratios):
    return band == (0.5, 8) if ratios is None else ratios[0] <= band[1] / band[0] < ratios[1]


def main(paths):
    with FitsFiles() as files:
        pairs = zip(paths[::2], paths[1::2], strict=True)
        responses = [read_response(files, arf, rmf) for arf, rmf in pairs]
    print(f"| Tabulated bands of | {' | '.join(KINDS)} |   (rms, worst)")
    for mission in (XMMEPIC, SwiftXRT, eROSITA):
        found = [each for own in responses for each in errors(own, mission.ebands.values())]
        cells = []
        for ratios in KINDS.values():
            sizes = np.abs([error for band, error in found if is_of_kind(band, ratios)])
            cells.append(f"{np.sqrt(np.mean(sizes**2)):.1%}, {sizes.max():.1%}")
        print(f"| {mission.__name__} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main(sys.argv[1:])
