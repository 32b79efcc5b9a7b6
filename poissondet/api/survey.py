"""`Survey`: a finished output folder, opened from Python."""

import difflib
import html
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from numpy.typing import ArrayLike, NDArray

from poissondet.common import files
from poissondet.errors import InputError
from poissondet.products import paths
from poissondet.products.field_summary import read_relations
from poissondet.products.figures.labels import number
from poissondet.products.formats.ecsv import read_ecsv
from poissondet.products.formats.schema import ascii_text
from poissondet.store.field_store import FieldStore
from poissondet.store.output_folder import Folder, open_folder
from poissondet.store.stage_records import Measured
from poissondet.store.verify import intact

if TYPE_CHECKING:
    from poissondet.api.field_maps import FieldMaps
    from poissondet.science.model.tile_runner import Workspace

_NAMES_IN_ERRORS = 5


class Survey:
    """The results of a finished run.

    It only reads, and reads each product when that is first used. It starts no cluster, and it
    does not need the run's input files.

    Parameters
    ----------
    output
        The folder that `run` wrote, as a path or an s3:// URL.

    Raises
    ------
    InputError
        If that is no output folder, or its run has not finished.

    Examples
    --------
    >>> survey = poissondet.Survey("out")
    >>> bright = survey.catalog[survey.catalog["DET_ML"] > 20]
    >>> survey.field(bright["FIELD"][0]).plot()
    """

    def __init__(self, output: str | os.PathLike[str]) -> None:
        self._opened = open_folder(output)

    @cached_property
    def catalog(self) -> Table:
        """A row for each source on the sky, as in catalog.fits."""
        return self._read(paths.CATALOG)

    @cached_property
    def detections(self) -> Table:
        """A row for each source in each field, as in detections.fits."""
        return self._read(paths.DETECTIONS)

    @cached_property
    def fields(self) -> Table:
        """A row for each field, failed ones too, as in fields.ecsv."""
        return self._read(paths.FIELDS)

    @cached_property
    def sky_area(self) -> Table:
        """The survey's area against depth, as in survey/sky_area.ecsv."""
        return self._read(paths.SKY_AREA)

    @cached_property
    def number_counts(self) -> Table:
        """The log N – log S of its point sources, as in survey/number_counts.ecsv."""
        return self._read(paths.NUMBER_COUNTS)

    def limits(self, coords: SkyCoord, confidence: float = 0.9) -> Table:
        """Detection limits, forced rates and upper limits, as `poissondet limits` gives them.

        Parameters
        ----------
        coords
            One position or many, in any frame.
        confidence
            That of the upper limits, from 0.5 to under 1.

        Returns
        -------
        astropy.table.Table
            A row for each position and covering field. A position that no field covers has one
            row, with COVERED false. ROW numbers the positions from 1.
        """
        from poissondet.inputs.tables.position_lists import positions_of
        from poissondet.pipeline.upper_limits_run import measure_limits

        positions = positions_of(_checked(coords))
        return measure_limits(self._folder(), positions, confidence)

    def completeness(
        self,
        coords: SkyCoord,
        rate: ArrayLike | None = None,
        flux: ArrayLike | None = None,
        ext_arcsec: ArrayLike = 0.0,
        *,
        called_extended: bool = False,
        band: str | None = None,
    ) -> NDArray[np.float64]:
        """The chance that a source would be in the catalogue, with QUALITY 0 or 1.

        The source has the assumed spectrum. Any of the fields in the survey's map may find it.

        Parameters
        ----------
        coords
            One position or many, in any frame.
        rate, flux
            Give one: the source's true RATE in the survey's unit, or its true FLUX in
            erg / cm² / s. Astropy quantities are converted.
        ext_arcsec
            The core radius of its β model; 0 for a point source.
        called_extended
            Count it only if it would also be listed as extended.
        band
            One of the run's `sample_bands`. The brightness is then the source's in that band, and
            the chance is that of being in the band's sample.

        Returns
        -------
        numpy.ndarray
            The shape is that of all the arguments broadcast together. It is 0 where no field covers
            the position.
        """
        from poissondet.api.trial_sources import trial_sources
        from poissondet.stages.followup.position_completeness import chances_of_detection
        from poissondet.stages.followup.upper_limits import plan_requests

        bands = list(self._opened.settings.sample_bands or ())
        if band is not None and str(band).lower() not in bands:
            cure = f"It has {_some(bands)}." if bands else "Name one in the recipe's sample_bands."
            raise InputError(f"{self._opened.path} has no band sample {band!r}. {cure}")
        fields = self._read(paths.FIELDS)
        fields = fields[fields["IN_MAP"]]
        sky, sources = trial_sources(fields, _checked(coords), rate, flux, ext_arcsec)
        requests = plan_requests(self._opened.path, fields, *sky.reshape(2, -1))
        chances = chances_of_detection(
            self._folder().path,
            requests,
            sources._replace(called_extended=called_extended, band=band and band.lower()),
        )
        return chances.reshape(sky.shape[1:])

    def field(self, name: str) -> "FieldMaps":
        """The maps of one field or stack, with its `wcs` and a `plot` of them.

        Parameters
        ----------
        name
            As in the column FIELD of the survey's tables.
        """
        from poissondet.api.field_maps import FieldMaps, FittedField

        store = self._store(name)
        measured = self._measured(store)
        fitted = FittedField(
            name=store.name,
            grid=measured.grid,
            on_sky=True,
            labels=[image.label for image in measured.images],
            open=partial(self._open_field, store),
            detections=partial(self._detections_of, store.name),
            limit_map=partial(self._limit_map, store, measured),
        )
        return FieldMaps(fitted)

    def __repr__(self) -> str:
        facts = ", ".join(f"{name.lower()} {value}" for name, value in self._totals().items())
        return f"<Survey {self._opened.path}: {facts}>"

    def _repr_html_(self) -> str:
        facts = self._totals() | {"Field names": _some(self.fields["FIELD"].tolist())}
        rows = "".join(
            f"<tr><th>{name}</th><td>{html.escape(value)}</td></tr>"
            for name, value in facts.items()
        )
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.fields.meta["notes"])
        return f"<b>Survey {html.escape(self._opened.path)}</b><table>{rows}</table>{notes}"

    def _totals(self) -> dict[str, str]:
        """From the small tables alone, so that showing a survey never loads its catalogue."""
        fields, area = self.fields, self.sky_area["AREA"]
        n_failed = sum(fields["STATUS"] == "failed")
        return {
            "Sources": number(fields.meta["n_sources"]),
            "Detections": number(fields["N_DET"].sum()),
            "Expected false detections": number(np.ma.filled(fields["N_FALSE"], 0).sum(), 2),
            "Area": f"{number(area[-1] if len(area) else 0)} deg²",
            "Fields": f"{len(fields):,}" + f" ({n_failed:,} failed)" * bool(n_failed),
        }

    def _folder(self) -> Folder:
        """The folder, if it still holds the same run. Else old tables would meet new maps."""
        folder = open_folder(self._opened.path)
        if folder.provenance != self._opened.provenance:
            raise InputError(f"{folder.path} has been run again since it was opened. Open it anew.")
        return folder

    def _read(self, product: str) -> Table:
        path = f"{self._folder().path}/{product}"
        try:
            if path.endswith(".ecsv"):
                return read_ecsv(path)
            with files.open_file(path) as file:
                return Table.read(file, format="fits")
        except (OSError, ValueError, TypeError) as error:
            fault = "is missing" if isinstance(error, FileNotFoundError) else "cannot be read"
            raise InputError(f"{path} {fault}. Repeat the run's command to restore it.") from error

    def _store(self, name: str) -> FieldStore:
        """The store of a finished field, by its name or by the ASCII form that FITS tables hold."""
        folder = self._folder()
        name = name.decode() if isinstance(name, bytes) else name
        outcomes = {ascii_text(one.name): one for one in folder.outcomes}
        outcomes |= {one.name: one for one in folder.outcomes}
        if not isinstance(name, str) or name not in outcomes:
            raise InputError(f"{folder.path} has no field {name!r}. {self._hint(str(name))}")
        if outcomes[name].status != "done":
            raise InputError(f"Field {name} has no maps, since it failed: {outcomes[name].message}")
        return FieldStore(folder.path, outcomes[name].name)

    def _hint(self, name: str) -> str:
        """What the user may have meant by a name that is no field's."""
        if files.exists(f"{self._opened.path}/{paths.VISITS}"):
            visits = self._read(paths.VISITS)
            if stacks := visits["FIELD"][visits["VISIT"] == name].tolist():
                return f"That is a visit, and was fitted in a stack. Ask for {_some(stacks)}."
        names = [outcome.name for outcome in self._opened.outcomes]
        close = difflib.get_close_matches(name, names, _NAMES_IN_ERRORS)
        if close and len(names) > _NAMES_IN_ERRORS:
            return f"The closest names in {paths.FIELDS} are {_some(close)}."
        return f"It has {_some(names)}."

    @contextmanager
    def _reading_store(self, *stores: FieldStore) -> Iterator[Folder]:
        """Within this, damage to these fields becomes an error that gives the cure."""
        folder = self._folder()
        with ExitStack() as stack:
            for store in stores:
                stack.enter_context(intact(store))
            yield folder

    @contextmanager
    def _open_field(self, store: FieldStore) -> Iterator["Workspace"]:
        from poissondet.stages.field.open_field import open_finished

        with self._reading_store(store):
            yield open_finished(store)

    def _measured(self, store: FieldStore) -> Measured:
        """A field's record, with its WCS corrected as the catalogue's positions were."""
        with self._reading_store(store):
            measured = store.read_record(Measured)
        relation = read_relations(store.output).get(store.name)
        if relation is None or relation.correction is None:
            return measured
        return measured.model_copy(update={"grid": relation.correction.applied_to(measured.grid)})

    def _detections_of(self, field: str) -> Table:
        """A field's rows of detections.fits, each with its source's NAME from the catalogue."""
        # The tables are read anew, since the user may have changed `catalog` and `detections`.
        rows, names = self._read(paths.DETECTIONS), self._read(paths.CATALOG)["NAME"]
        rows = rows[rows["FIELD"] == ascii_text(field)]
        rows.add_column(names[rows["SRC_ID"] - 1], index=2)
        return rows

    def _limit_map(
        self, store: FieldStore, measured: Measured, name: str
    ) -> NDArray[np.generic] | None:
        held = {"flux_limit": measured.has_flux, "troubled": store.has("troubled")}
        with self._reading_store(store):
            return store.read(name) if held.get(name, True) else None


def _checked(coords: SkyCoord) -> SkyCoord:
    """The positions, if they are any."""
    if not isinstance(coords, SkyCoord):
        raise InputError(
            f"coords is a {type(coords).__name__}. Give an astropy SkyCoord, such as "
            'SkyCoord(150.1, 2.2, unit="deg").'
        )
    if not coords.size or not np.isfinite(coords.spherical.lon + coords.spherical.lat).all():
        raise InputError("coords is empty or holds NaN. Give only positions on the sky.")
    return coords


def _some(names: list[str]) -> str:
    n_more = len(names) - _NAMES_IN_ERRORS
    return ", ".join(names[:_NAMES_IN_ERRORS]) + f" and {n_more:,} more" * (n_more > 0)
