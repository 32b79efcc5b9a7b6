"""What the merge needs to know of a field before it opens any of its arrays."""

from functools import cached_property
from typing import Literal

import numpy as np
from pydantic import Field, TypeAdapter, ValidationError

from poissondet.common import files
from poissondet.common.records import Columns, Record
from poissondet.common.typing import Band
from poissondet.errors import InputError
from poissondet.products import paths
from poissondet.science.astrometry.pointing import PointingCorrection
from poissondet.science.geometry import healpix
from poissondet.science.geometry.field_outline import Outline
from poissondet.science.psf.psf_correction import PsfSummary
from poissondet.store.output_folder import read_finished
from poissondet.store.stage_records import Visit

CELL_ORDER = 7
"""Detections are counted in HEALPix cells of 27 arcmin, about one field, to plan the merge."""
BAND_GAP = 1.02
"""Bands meet if their edges are within this ratio: whole channels leave small gaps between them."""

Quantity = Literal["RATE", "FLUX"]
LIMIT_ARRAYS: dict[Quantity, str] = {"RATE": "sensitivity", "FLUX": "flux_limit"}


class Depth(Record):
    """The spread of a field's limits."""

    least: float
    median: float
    most: float
    brightest: float
    """Of its detections; 0 without any."""


def in_band(name: str, band: str | None) -> str:
    """The name of a band sample's array or scratch file; for None, that of the whole."""
    return f"{name}_{band}" if band else name


class SampleSummary(Record):
    """What differs for a band sample."""

    depths: dict[Quantity, Depth]
    channels: tuple[tuple[str, Band | None], ...]
    n_false: float


class Relation(Record):
    """How a field stands to the others and to the sky. Its twins hold some of the same photons."""

    astrometry: Literal["reference", "overlaps", "agrees", "unmatched"] | None = None
    """What corrected it, or why nothing did. None where there was nothing to compare it with."""
    correction: PointingCorrection | None = None
    rank: int = 0
    """Where twins overlap, the sky belongs to the one of higher rank."""
    twins: dict[str, int] = Field(default_factory=dict)
    """The rank of each."""
    left_out: tuple[int, ...] = ()
    """The rows of its detections that lie on a twin's sky."""


class Published(Record):
    """Describes the files in fields/FIELD, and sums up `Measured`."""

    outline: Outline | None
    """None where no pixel has a limit."""
    pixel_arcsec: float
    depths: dict[Quantity, Depth]
    rate_unit: str
    exposure_unit: str
    channels: tuple[tuple[str, Band | None], ...]
    """Its distinct instruments and bands."""
    n_images: int
    label_width: int
    visits: tuple[Visit, ...]
    n_detections: int
    n_hardness_ratios: int
    cells: dict[int, int]
    """The number of detections in each cell."""
    systematic_arcsec: float
    widest_reach_arcsec: float
    min_likelihood: float
    n_false: float
    n_false_error: float
    warnings: tuple[str, ...]
    n_untrusted: int = 0
    troubled_share: float = 0.0
    structure: tuple[str, ...] = ()
    samples: dict[str, SampleSummary] = Field(default_factory=dict)
    mjd: float | None = None
    """The start of its first image."""
    relation: Relation = Field(Relation(), exclude=True)
    """Never stored here: the merge works it out, and revises the other values to suit it."""
    psf: PsfSummary | None = None

    def for_sample(self, band: str) -> "Published":
        """As a band sample sees it. A field that lacks the band has no depths."""
        own = dict(self.samples[band]) if band in self.samples else {"depths": {}}
        values = {name: getattr(self, name) for name in type(self).model_fields}
        return Published.model_construct(**values | own)

    @property
    def instruments(self) -> list[str]:
        return sorted({instrument for instrument, _ in self.channels if instrument})

    @cached_property
    def bands(self) -> tuple[Band, ...]:
        """Its distinct bands by energy; none if any is not stated."""
        bands = {band for _, band in self.channels}
        return () if None in bands else tuple(sorted(band for band in bands if band))

    @cached_property
    def energies(self) -> tuple[Band, ...]:
        """What RATE and FLUX cover: its bands, joined where they meet."""
        joined: list[Band] = []
        for low, high in self.bands:
            if joined and low <= joined[-1][1] * BAND_GAP:
                joined[-1] = (joined[-1][0], max(high, joined[-1][1]))
            else:
                joined.append((low, high))
        return tuple(joined)

    @property
    def span_kev(self) -> Band:
        return (self.energies[0][0], self.energies[-1][1]) if self.bands else (float("nan"),) * 2


def count_in_cells(detections: Columns) -> dict[int, int]:
    cells = healpix.pixels_at(detections["RA"], detections["DEC"], CELL_ORDER)
    return dict(np.transpose(np.unique(cells, return_counts=True)).tolist())


def bands_text(bands: tuple[Band, ...]) -> str:
    return ", ".join(f"{low:g}-{high:g}" for low, high in bands)


_RELATIONS = TypeAdapter(dict[str, Relation])


def write_relations(output: str, relations: dict[str, Relation]) -> None:
    """For the commands that read a finished survey. Most surveys need no such file."""
    path = f"{output}/{paths.RELATIONS}"
    if needed := {name: one for name, one in relations.items() if one.twins or one.correction}:
        files.write_bytes(path, _RELATIONS.dump_json(needed, exclude_defaults=True))
    else:
        files.remove(path)


def read_relations(output: str) -> dict[str, Relation]:
    """Of the fields that have twins or a correction."""
    path = f"{output}/{paths.RELATIONS}"
    try:
        return _RELATIONS.validate_json(files.read_bytes(path))
    except FileNotFoundError:
        finished = read_finished(output)
        if finished is None or paths.RELATIONS not in finished.checksums:
            return {}
        fault = "is missing"
    except ValidationError:
        fault = "is damaged"
    raise InputError(f"{path} {fault}. Repeat the run's command to restore it.")
