"""A plan in words."""

import os
from collections.abc import Iterator

from poissondet.common import locations
from poissondet.common.wording import printable
from poissondet.errors import InputError
from poissondet.inputs.formats.specs import FieldSpec, Plan
from poissondet.inputs.loading.energy_bands import band_text
from poissondet.inputs.loading.load_field import open_field
from poissondet.settings.method_settings import SpectrumSettings

FIELDS_OPENED = 50
"""Headers are read for this many fields, so that a scan of an archive stays quick."""


def describe_plan(plan: Plan, spectrum: SpectrumSettings) -> Iterator[str]:
    paths = [path for field in plan.fields for path in field.files()]
    paths += [each.path for each in plan.ignored]
    root = locations.parent(os.path.commonprefix(paths))  # noqa: RUF071
    if root := root.rstrip("/"):
        yield printable(f"In {root}")
    for line in _lines(plan, spectrum):
        yield printable(line.replace(f"{root}/", "") if root else line)


def _lines(plan: Plan, spectrum: SpectrumSettings) -> Iterator[str]:
    for number, field in enumerate(plan.fields):
        yield f"Field {field.name}"
        for image in field.images:
            yield f"  {image.counts}"
            for role in ("exposure", "background", "mask", "psf", "arf", "rmf"):
                if path := getattr(image, role):
                    yield f"    {role:<10}  {path}"
        if field.problem:
            yield f"  Problem: {field.problem}"
        elif number < FIELDS_OPENED:
            yield from _from_headers(field, spectrum)
    if len(plan.fields) > FIELDS_OPENED:
        yield f"Only the first {FIELDS_OPENED} fields were opened."
    yield from (f"Assumed: {note}" for note in plan.notes)
    yield from (f"Ignored: {each}" for each in plan.ignored)
    n_files = sum(len(field.images) for field in plan.fields)
    yield f"Fields: {len(plan.fields)}. Counts files: {n_files}. Ignored: {len(plan.ignored)}."


def _from_headers(spec: FieldSpec, spectrum: SpectrumSettings) -> Iterator[str]:
    try:
        with open_field(spec, spectrum) as field:
            rows, columns = field.grid.shape
            yield (
                f"  Grid: {columns} x {rows} pixels of {field.grid.pixel_arcsec():.3g} arcsec; "
                f"exposure in {field.exposure_unit or 'no known unit'}"
            )
            for info in (image.info for image in field.images):
                band = band_text(info.band_kev) if info.band_kev else "band unknown"
                ecf = f"ECF {info.ecf:.4g}" if info.ecf else "no ECF"
                yield f"  Image: {info.instrument or 'instrument unknown'}, {band}, {ecf}"
            yield from (f"  Assumed: {warning}" for warning in field.warnings)
    except InputError as error:
        yield f"  Problem: {error}"
