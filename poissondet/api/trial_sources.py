"""Checks on the sources that users ask `Survey.completeness` about."""

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from numpy.typing import ArrayLike

from poissondet.columns.column import FLUX_UNIT
from poissondet.common.typing import Doubles
from poissondet.errors import InputError
from poissondet.stages.followup.position_completeness import TrialSources


def trial_sources(
    fields: Table,
    coords: SkyCoord,
    rate: ArrayLike | None,
    flux: ArrayLike | None,
    ext_arcsec: ArrayLike,
) -> tuple[Doubles, TrialSources]:
    """RA and Dec as (2, *shape) of all the arguments broadcast together, and the flat sources."""
    if (rate is None) == (flux is None):
        raise InputError("Give either rate or flux: the true brightness of the source.")
    if rate is not None:
        units = set(fields["RATE_UNIT"].tolist())
        if len(units) > 1:
            raise InputError("The fields' rates have different units. Give flux, not rate.")
        values = _in_unit(rate, "rate", units.pop() if units else "")
    else:
        values = _in_unit(flux, "flux", FLUX_UNIT)
    sky, cores = coords.icrs.spherical, _in_unit(ext_arcsec, "ext_arcsec", "arcsec")
    try:
        ra, dec, values, cores = np.broadcast_arrays(sky.lon.deg, sky.lat.deg, values, cores)
    except ValueError:
        raise InputError(
            f"coords has shape {coords.shape}, the brightness {values.shape} and ext_arcsec "
            f"{cores.shape}. Give one value of each, or one for every position."
        ) from None
    sources = TrialSources("FLUX" if rate is None else "RATE", values.ravel(), cores.ravel())
    return np.array([ra, dec]), sources


def _in_unit(values: ArrayLike | None, name: str, unit: str) -> Doubles:
    """A count or a photon may be left out of a quantity's unit, as in 0.01 / u.s."""
    try:
        given = getattr(values, "unit", None)
        numbers: Doubles = np.ma.filled(
            np.ma.asarray(getattr(values, "value", values), float), np.nan
        )
        if given is not None:
            choices = [given, given * u.ct, given * u.ph]
            numbers = numbers * next((c for c in choices if c.is_equivalent(unit)), given).to(unit)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers in {unit}, or a quantity like that.") from None
    if not np.all(np.isfinite(numbers) & (numbers >= 0)):
        raise InputError(f"{name} holds negative, masked or infinite values, or NaN. Remove them.")
    return np.asarray(numbers)
