"""Small, frozen descriptions that travel between tasks and are stored as JSON."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import BaseModel, ConfigDict

Columns = dict[str, NDArray[np.float64]]
"""A table as its numeric columns. NaN stands for a value that cannot be known."""


def detection_places(detections: Columns) -> NDArray[np.float64]:
    """(detection, 2): x and y, in pixels from 0."""
    return np.column_stack([detections["X_IMA"], detections["Y_IMA"]]) - 1


class Record(BaseModel):
    """Frozen, hashable and strict about its keys."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", ser_json_bytes="base64", val_json_bytes="base64"
    )


class ImageInfo(Record):
    """What is known of one image beside its pixels."""

    label: str
    """A short name for tables, such as the counts file's."""
    instrument: str | None = None
    band_kev: tuple[float, float] | None = None
    ecf: float | None = None
    """Rate over flux: counts cm² / erg where the exposure is in seconds."""
    mjd: float | None = None
    exposure_is_mapped: bool = True
    """False where the footprint was inferred from the counts."""

    @property
    def nominal_band(self) -> tuple[float, float] | None:
        """To two digits if that is within 1%: by their channels, files say 0.5 or 0.501 keV."""
        if self.band_kev is None:
            return None
        low, high = (float(f"{edge:.2g}") for edge in self.band_kev)
        is_close = low < high and np.allclose((low, high), self.band_kev, rtol=0.011)
        return (low, high) if is_close else self.band_kev


class DetectionCurve(Record):
    """The chance of detecting a source, against its rate over the local limit."""

    ratios: tuple[float, ...]
    """Rising from 0."""
    probabilities: tuple[float, ...]
    sparsity: float = 0.0
    """The mean, over the field, of one over the root of the counts at the limit."""
    slopes: tuple[float, ...] = ()
    """Of each probability against the sparsity. With fewer photons the curve is less steep."""

    def at(self, sparsity: float | None) -> "DetectionCurve":
        """The curve of a place in the field; for None, that of the whole."""
        if sparsity is None or not self.slopes:
            return self
        local = np.add(self.probabilities, (sparsity - self.sparsity) * np.array(self.slopes))
        rising = np.maximum.accumulate(local.clip(0, 1))
        return DetectionCurve(ratios=self.ratios, probabilities=tuple(rising.tolist()))

    def __call__(self, ratio: ArrayLike) -> NDArray[np.float64]:
        return np.interp(np.asarray(ratio, dtype=float), self.ratios, self.probabilities)


class FalseRate(Record):
    """The number of false detections against the threshold, near the one it was sampled for."""

    likelihoods: tuple[float, ...]
    numbers: tuple[float, ...]
    relative_error: float

    def __call__(self, likelihood: float) -> float:
        """Beyond the samples, the number follows its nominal exp(-DET_ML)."""
        inside = min(max(likelihood, self.likelihoods[0]), self.likelihoods[-1])
        logs = np.log(np.maximum(self.numbers, 1e-300))
        number = float(np.exp(np.interp(inside, self.likelihoods, logs) + inside - likelihood))
        return number if number > 1e-200 else 0.0


class Placement(Record):
    """One visit on the common grid of a stack, its astrometric shift included."""

    forward: tuple[tuple[float, ...], ...]
    """From the common grid to the visit's pixels."""
    backward: tuple[tuple[float, ...], ...]
    pixels_per_cell: float
    """The area of a pixel of the common grid, in the visit's pixels."""
