"""The Cash and sensitivity maps on one core, against gammapy's TSMapEstimator and a correlation.

python -m benchmarks.maps
"""

import warnings

import numpy as np
from gammapy.datasets import MapDataset
from gammapy.estimators import TSMapEstimator
from gammapy.maps import Map, MapAxis, WcsGeom
from scipy.ndimage import correlate

import poissondet
from benchmarks.timing import seconds
from poissondet.science.psf.psf_models import King
from poissondet.science.psf.psf_tables import psf_stamp

OUR_SIDE, PEER_SIDE, PEER_SENSITIVITY_SIDE = 1024, 96, 32


def king(half_width):
    psf = psf_stamp(King(core_arcsec=5.5, slope=1.5), 4, half_width)
    return psf / psf.sum()  # gammapy normalises its kernel


def peer(counts, background, psf, **options):
    """gammapy's maps for the same arrays, with its kernel replaced by ours."""
    axis = MapAxis.from_energy_bounds("1 TeV", "2 TeV", nbin=1)
    geom = WcsGeom.create(npix=counts.shape[::-1], binsz=0.01, axes=[axis])
    true_geom = geom.to_image().to_cube([axis.copy(name="energy_true")])
    dataset = MapDataset(
        counts=Map.from_geom(geom, data=counts[None].astype(float)),
        background=Map.from_geom(geom, data=background[None].astype(float)),
        exposure=Map.from_geom(true_geom, data=1e12, unit="cm2 s"),
        mask_safe=Map.from_geom(geom, data=True, dtype=bool),
    )

    class WithOurKernel(TSMapEstimator):
        def estimate_kernel(self, dataset):
            return Map.from_geom(
                geom.to_odd_npix(max_radius=f"{0.01 * (len(psf) // 2)} deg"), data=psf[None]
            )

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return WithOurKernel(n_jobs=1, **{"selection_optional": []} | options).run(dataset)


def cash_maps(random):
    for level, half_width in ((1, 4), (0.01, 4), (10, 4), (1, 10)):
        psf = king(half_width)
        background = np.full((OUR_SIDE, OUR_SIDE), level, np.float32)
        counts = random.poisson(background).astype(np.float32)
        part = np.s_[:PEER_SIDE, :PEER_SIDE]
        ours = counts.size / seconds(lambda: poissondet.cash_map(counts, background, psf))  # noqa: B023
        plain = counts.size / seconds(lambda: correlate(counts, psf.astype(np.float32)))  # noqa: B023
        theirs = PEER_SIDE**2 / seconds(lambda: peer(counts[part], background[part], psf), 2)  # noqa: B023
        print(
            f"Cash map, B = {level:<4}, {len(psf)} x {len(psf)}: {ours / 1e6:5.1f} Mpx/s, "
            f"{ours / theirs:,.0f} x gammapy, {plain / ours:.2f} x the time of a correlation"
        )


def agreement(random):
    psf, background = king(4), np.ones((PEER_SIDE, PEER_SIDE))
    counts, inner = random.poisson(background), np.s_[4:-4, 4:-4]
    ours, theirs = (
        poissondet.cash_map(counts, background, psf),
        peer(counts, background, psf, rtol=1e-4),
    )
    # The two bound negative amplitudes differently.
    converged = (theirs.success.data[0] & (theirs.norm.data[0] > 0))[inner]
    difference = np.abs(ours.statistic - theirs.ts.data[0])[inner][converged]
    print(f"Largest difference in U over {converged.sum()} positive fits: {difference.max():.4f}")


def sensitivity_maps(random):
    psf = king(4)
    background = (1 + 0.5 * np.sin(np.indices((OUR_SIDE, OUR_SIDE)).sum(axis=0) / 9)).astype("f4")
    part = background[:PEER_SENSITIVITY_SIDE, :PEER_SENSITIVITY_SIDE]
    counts = random.poisson(part)
    ours = background.size / seconds(lambda: poissondet.sensitivity_map(background, psf))
    with_it = seconds(lambda: peer(counts, part, psf, selection_optional=["sensitivity"]), 1)
    theirs = part.size / (with_it - seconds(lambda: peer(counts, part, psf), 1))
    print(f"Sensitivity map, 9 x 9: {ours / 1e6:.1f} Mpx/s, {ours / theirs:,.0f} x gammapy")


if __name__ == "__main__":
    for study in (cash_maps, agreement, sensitivity_maps):
        study(np.random.default_rng(0))
