"""log N - log S from a model of detection that is simple enough to be exact.

With many counts, a fit of amplitude and position measures the length of a three-dimensional normal
vector about the true signal-to-noise ratio. Its square is the Cash statistic.
"""

import numpy as np
import pytest
from astropy.table import Table
from scipy.stats import chi2, ncx2

from poissondet.common.records import DetectionCurve
from poissondet.science.geometry.grid import Grid
from poissondet.science.statistics import flux_likelihood
from poissondet.science.survey import flux_classes
from poissondet.science.survey.number_counts import Areas, number_counts
from poissondet.science.survey.sky_area import FluxGrid
from poissondet.settings import Settings
from tests.stages.fabricate import CELL_DEG2, ECF, evidence_of, fabricate_field, merge, observe

THRESHOLD = chi2.isf(np.exp(-6), 3)
LIMIT_SNR = np.sqrt(THRESHOLD - 3)
RATIOS = np.linspace(0, 3, 61)
CURVE = DetectionCurve(
    ratios=RATIOS.tolist(),
    probabilities=(ncx2.sf(THRESHOLD, 3, (RATIOS * LIMIT_SNR) ** 2) - np.exp(-6)).clip(0).tolist(),
)
FAINTEST, BREAK = 1e-4, 3e-3
SETTINGS = Settings(systematic_arcsec=0)


def true_density(rate):
    """Per deg², above a rate: slope -1 below the break and -1.5 above."""
    return 10 * np.where(rate < BREAK, BREAK / rate, (BREAK / rate) ** 1.5)


def observe_survey(output, seed):
    rng = np.random.default_rng(seed)
    frame = Grid.tangent(40, 0, 3600, (12, 12))
    n_sources = rng.poisson(144 * true_density(FAINTEST))
    ra, dec = frame.to_sky(*rng.uniform(-0.5, 11.5, (2, n_sources)))
    rank = true_density(FAINTEST) / 10 * rng.random(n_sources)
    rate = BREAK * np.where(rank > 1, 1 / rank, rank ** (-1 / 1.5))
    outcomes = []
    for number, (east, depth) in enumerate([(-2, 1e-3), (0, 1.2e-3), (2, 2e-3)]):
        grid = Grid.tangent(40 + east, 0, 180, (200, 120))
        limit = depth * np.linspace(1, 1.8, 200)[:, None] * np.ones(120)
        seen = observe(rng, grid, ra, dec)
        rows = np.rint(grid.to_pixel(seen["RA"], seen["DEC"])[1]).astype(int)
        noise = limit[rows, 0] / LIMIT_SNR
        cash = rng.noncentral_chisquare(3, (rate[seen["NEAREST"]] / noise) ** 2)

        n_false = np.exp(-6) * (60 / CELL_DEG2 - rows.size)
        x, y = rng.uniform(0, [119, 199], (rng.poisson(n_false), 2)).T
        cash = np.append(cash, chi2.isf(np.exp(-6) * rng.random(x.size), 3))
        noise = np.append(noise, limit[np.rint(y).astype(int), 0] / LIMIT_SNR)
        sky = np.append([seen["RA"], seen["DEC"]], grid.to_sky(x, y), axis=1)
        table = {"RA": sky[0], "DEC": sky[1], "RATE": np.sqrt(cash) * noise, "RATE_ERR": noise}
        table |= {"CASH": cash, "DET_ML": -np.log(np.maximum(chi2.sf(cash, 3), 1e-300))}
        found = {name: values[cash > THRESHOLD] for name, values in table.items()}
        record = {"limit": limit, "detection_curve": CURVE, "net_curve": CURVE}
        outcomes.append(
            fabricate_field(output, f"f{number}", grid, found, settings=SETTINGS, **record)
        )
    return outcomes


def test_the_counts_are_recovered_where_the_plain_ones_are_biased(client, tmp_path):
    summary = merge(client, tmp_path, observe_survey(tmp_path, seed=0))
    counts = Table.read(tmp_path / "survey/number_counts.ecsv")
    assert counts["AREA_EFFECTIVE"][0] < 0.2 * summary.area_deg2
    counts = counts[
        (counts["AREA_EFFECTIVE"] > 0.15 * summary.area_deg2) & (counts["N_SOURCES"] > 20)
    ]
    truth = true_density(counts["LIMIT"].value * ECF)
    assert np.abs((counts["N"] - truth) / counts["N_ERR"]).max() < 3
    assert counts["N_ERR"][0] < 0.06 * truth[0]
    per_dex = (truth - true_density(counts["LIMIT"].value * ECF * 10**0.1)) / 0.1
    assert np.abs((counts["DN_DLOGS"] - per_dex) / counts["DN_DLOGS_ERR"]).max() < 3

    flux, area = (
        Table.read(tmp_path / "catalog.fits")["FLUX"],
        Table.read(tmp_path / "survey/sky_area.ecsv"),
    )
    plain = np.sum(
        1 / np.interp(flux[flux > counts["LIMIT"][0]], area["LIMIT"], area["AREA_EFFECTIVE"])
    )
    assert plain - truth[0] > 4 * counts["N_ERR"][0]


@pytest.mark.parametrize("seed", range(20))
def test_any_handful_of_sources_gives_finite_falling_counts(seed):
    rng = np.random.default_rng(seed)
    size, flux_grid = (
        int(rng.choice([1, 2, 30])),
        FluxGrid.spanning(0.1, 10 ** rng.uniform(1.5, 12)),
    )
    rate, significance = 10 ** rng.uniform(-3, 1.2, size), 10 ** rng.uniform(-1, 3, size)
    anchors, values = flux_classes.windows(rate)
    logs = flux_likelihood.log_odds(evidence_of(significance), values / rate[:, None])
    classes = flux_classes.classify(anchors, logs, rng.random(size) < 0.2)
    area, effective = 1.0 * (flux_grid.values >= 1), CURVE(flux_grid.values)
    counts = number_counts(classes, flux_grid, Areas(area, effective, effective), {})
    assert np.isfinite(list(counts.values())).all()
    assert np.all(np.diff(counts["N"]) <= 1e-9) and np.all(counts["N"] * effective[-1] <= 10 * size)
