"""One row for each source, from the rows of its detections."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from poissondet.columns.band_columns import MEASURED, name_in
from poissondet.columns.flags import Quality
from poissondet.common.records import Columns
from poissondet.common.typing import Doubles
from poissondet.science.geometry import sphere
from poissondet.science.geometry.sphere import unit_vectors
from poissondet.science.statistics.group_by import Runs

VARIABLE_BELOW = 0.01
"""One constant source in a hundred is marked VARIABLE."""


def combine(detections: Columns, sources: Runs) -> Columns:
    """The catalogue's rows: inverse-variance means of the detections, and a test of variability.

        mean = Σ (x / σ²) / Σ (1 / σ²),    error = (Σ 1 / σ²)^−½

    Columns that are not combined are the best detection's.

    Parameters
    ----------
    detections
        The fitted columns, with each source's rows together and its best first. They also hold
        the whole position `error` and `scatter` in arcsec, and labels that are equal where rates
        (`rate_kind`) or fluxes (`flux_kind`) can be compared.
    sources
        The runs of rows that are one source.
    """
    d = detections
    result = {name: values[sources.starts] for name, values in d.items()}
    counted = _counted(d, sources)
    weights = counted * d["scatter"] ** -2
    total = sources.sum(unit_vectors(d["RA"], d["DEC"]) * weights[:, None])
    for name, mean in zip(("RA", "DEC"), sphere.angles(total), strict=True):
        result[name] = np.where(sources.sum(counted) > 1, mean, result[name])
    error = np.sqrt(sources.sum((weights * d["error"]) ** 2)) / sources.sum(weights)
    result["RADEC_ERR"] = np.where(sources.sum(counted & (d["RADEC_ERR"] > 0)) > 0, error, np.nan)
    result["N_DET"] = sources.sizes.astype(float)
    result["N_VISITS"] = sources.sum(d["N_VISITS"])
    result["SCTS"] = sources.sum(d["SCTS"])
    result["FLAGS_ANY"] = sources.reduce(np.bitwise_or, d["FLAGS"].astype(int)).astype(float)
    result["P_REAL"] = 1 - sources.reduce(np.multiply, 1 - d["P_REAL"] * counted)

    chances, sizes = {}, {}
    for name, kind in (("RATE", d["rate_kind"]), ("FLUX", d["flux_kind"])):
        like = (kind == sources.first(kind)) & np.isfinite(d[name]) & (d[f"{name}_ERR"] > 0)
        like &= counted
        sizes[name] = sources.sum(like)
        mean, error = _weighted_mean(d[name], d[f"{name}_ERR"], like, sources)
        result[name] = np.where(sizes[name] > 1, mean, _only(d[name], like, sources))
        result[f"{name}_ERR"] = error
        chances[name] = _chance_if_constant(d, name, like, sources)
    between = np.where(sizes["FLUX"] >= sizes["RATE"], chances["FLUX"], chances["RATE"])
    # The flux of an extended source hangs on each field's fit of its size.
    is_extended = sources.sum(counted & (d["EXT"] > 0)) > 0
    between[is_extended] = np.nan

    # Each stack brings a test of its own visits.
    own_tests = np.where(counted & ~is_extended[sources.of_row], d["VAR_PROB"], np.nan)
    result["n_tests"] = sources.sum(np.isfinite(own_tests))
    result["least_chance"] = sources.reduce(np.fmin, own_tests)
    return result | with_variability_test(result, between)


def combine_band(detections: Columns, sources: Runs, band: str) -> Columns:
    """A band's columns of the catalogue. A source is in its sample if any detection is."""
    own = {name: detections[name_in(name, band)] for name in ("IN", *MEASURED)}
    counted = _counted(detections, sources)
    result = {
        "IN": sources.reduce(np.maximum, own["IN"] * counted),
        "DET_ML": sources.reduce(np.fmax, np.where(counted, own["DET_ML"], np.nan)),
    }
    same_cameras = detections["rate_kind"] == sources.first(detections["rate_kind"])
    for name, like in (("RATE", counted & same_cameras), ("FLUX", counted)):
        used = like & np.isfinite(own[name]) & (own[f"{name}_ERR"] > 0)
        means = _weighted_mean(own[name], own[f"{name}_ERR"], used, sources)
        result[name], result[f"{name}_ERR"] = means
    return {name_in(name, band): values for name, values in result.items()}


def _counted(detections: Columns, sources: Runs) -> NDArray[np.bool_]:
    """Detections that are not trusted count only for a source that has no other."""
    untrusted = (detections["QUALITY"] > Quality.AFFECTED).astype(float)
    return np.asarray(untrusted == sources.first(untrusted))


def with_variability_test(sources: Columns, chance: Doubles) -> Columns:
    """The columns of variability after one more test, which is NaN where it does not apply.

    The least chance counts once for every test (the Bonferroni correction).
    """
    n_tests, least = (
        sources["n_tests"] + np.isfinite(chance),
        np.fmin(sources["least_chance"], chance),
    )
    overall = np.minimum(n_tests * least, 1)
    return {
        "n_tests": n_tests,
        "least_chance": least,
        "VAR_PROB": overall,
        "VARIABLE": (overall < VARIABLE_BELOW).astype(float),
    }


def _only(values: Doubles, used: NDArray[np.bool_], sources: Runs) -> Doubles:
    """The one used value of each source, unrounded; the best detection's where none is used."""
    return np.where(
        sources.sum(used) > 0, sources.sum(np.where(used, values, 0)), values[sources.starts]
    )


def _weighted_mean(
    values: Doubles, errors: Doubles, used: NDArray[np.bool_], sources: Runs
) -> tuple[Doubles, ...]:
    weights = np.where(used, errors, np.inf) ** -2
    total = sources.sum(weights)
    total[total == 0] = np.nan
    return sources.sum(np.where(used, values, 0) * weights) / total, total**-0.5


def _chance_if_constant(d: Columns, name: str, used: NDArray[np.bool_], sources: Runs) -> Doubles:
    """A chi-square test, on a scale where the lopsided errors of few counts are even.

    A value's likelihood is taken as Gaussian with a variance that is linear in the trial value
    (Barlow 2004, "Asymmetric statistical errors"), which is close to the Poisson form.
    """
    values, errors = d[name], d[f"{name}_ERR"]
    with np.errstate(invalid="ignore", divide="ignore"):
        skew = np.nan_to_num((d["RATE_ERR_HI"] - d["RATE_ERR_LO"]) / d["RATE_ERR"], posinf=0)
    mean = _weighted_mean(values, errors, used, sources)[0][sources.of_row]
    errors = np.sqrt(np.maximum(errors**2 + skew * errors * (mean - values), (errors / 2) ** 2))
    mean = _weighted_mean(values, errors, used, sources)[0][sources.of_row]
    chi_square = sources.sum(np.where(used, (values - mean) / np.where(used, errors, 1), 0) ** 2)
    freedom = sources.sum(used) - 1
    return np.where(freedom > 0, chdtrc(np.maximum(freedom, 1), chi_square), np.nan)


POSITION_WIDTH = len(" J000000.0+000000")
SUFFIX_WIDTH = 4


def designations(acronym: str, ra: Doubles, dec: Doubles) -> NDArray[Any]:
    """IAU-style names, `ACRONYM JHHMMSS.s+DDMMSS`, truncated. Repeats get b, c and so on."""
    # The rounding keeps a position that lies exactly on a digit from falling just short of it.
    tenths = np.floor(np.round(ra * 2400, 6)).astype(int) % 864000
    arcsec = np.floor(np.round(np.abs(dec) * 3600, 6)).astype(int)
    names = [
        f"{acronym} J{t // 36000:02}{t // 600 % 60:02}{t // 10 % 60:02}.{t % 10}"
        f"{'-' if south else '+'}{s // 3600:02}{s // 60 % 60:02}{s % 60:02}"
        for t, s, south in zip(tenths.tolist(), arcsec.tolist(), (dec < 0).tolist(), strict=True)
    ]
    seen: dict[str, int] = {}
    for row, name in enumerate(names):
        seen[name] = repeat = seen.get(name, -1) + 1
        if repeat:
            names[row] += _letters(repeat)
    return np.array(names, dtype=f"S{len(acronym) + POSITION_WIDTH + SUFFIX_WIDTH}")


def _letters(number: int) -> str:
    return (_letters(number // 26) if number >= 26 else "") + chr(ord("a") + number % 26)
