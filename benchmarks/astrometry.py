"""Is a field's pointing recovered among strangers? python -m benchmarks.astrometry [TRIALS].

A field like XMM-Newton's holds 80 sources with position errors of 0.3 to 2.5 arcsec along each
axis. It is off by 4 arcsec and 0.2 degree. Most of the reference positions are strangers.
"""

import sys

import numpy as np

from poissondet.science.astrometry.adjustment import Link, Pointing, adjust
from poissondet.science.astrometry.pair_match import Positions, find_tie
from poissondet.science.geometry.grid import Grid
from poissondet.science.geometry.sphere import unit_vectors

EAST_ARCSEC, NORTH_ARCSEC, ROLL_DEG = 3.2, -2.4, 0.2
WIDTH_ARCSEC, N_SOURCES = 1600, 80


def correction_found(rng, n_counterparts, n_strangers=600, ra=150.0, dec=2.0):
    """The correction of one simulated field; None where it is left alone."""
    plane = Grid.tangent(ra, dec, 1, (1, 1))

    def on_sky(places):
        """From north + i east in arcsec, so that a product with exp(i roll) turns north to east."""
        return unit_vectors(*plane.to_sky(-places.imag, places.real))

    true, strangers = (
        WIDTH_ARCSEC * rng.uniform(-0.5, 0.5, (n, 2)) @ [1, 1j] for n in (N_SOURCES, n_strangers)
    )
    errors = np.sort(rng.uniform(0.3, 2.5, N_SOURCES))
    seen = (true - complex(NORTH_ARCSEC, EAST_ARCSEC)) * np.exp(-1j * np.radians(ROLL_DEG))
    seen += errors * (rng.normal(size=(N_SOURCES, 2)) @ [1, 1j])
    listed = np.append(rng.choice(true, n_counterparts, replace=False), strangers)
    reference = Positions(on_sky(listed), np.zeros(listed.size))
    tie = find_tie(Positions(on_sky(seen), errors), reference, 4.0)
    return tie and adjust([Pointing(ra, dec, 1.5)], [Link(0, None, tie)])[0]


def misses_and_pulls(corrections):
    """(trial, 3) each: east and north in arcsec, and the roll in degrees."""
    found = [(c.east_arcsec, c.north_arcsec, c.roll_deg) for c in corrections]
    errors = [(c.shift_error_arcsec,) * 2 + (c.roll_error_deg,) for c in corrections]
    misses = np.array(found) - (EAST_ARCSEC, NORTH_ARCSEC, ROLL_DEG)
    return misses, misses / errors


if __name__ == "__main__":
    rng, n_trials = np.random.default_rng(0), int(sys.argv[1]) if sys.argv[1:] else 1000
    for counterparts, strangers in [(15, 600), (8, 600), (40, 20_000), (0, 600), (0, 20_000)]:
        n = n_trials // (10 if strangers > 600 else 1)
        made = [c for _ in range(n) if (c := correction_found(rng, counterparts, strangers))]
        print(f"{counterparts} counterparts, {strangers} strangers: {len(made)} of {n} corrected")
        if made:
            misses, pulls = misses_and_pulls(made)
            print(f"  east, north, roll: bias {misses.mean(axis=0).round(3)}", end=", ")
            print(f"rms {misses.std(axis=0).round(3)}, pulls {pulls.std(axis=0).round(2)}")
