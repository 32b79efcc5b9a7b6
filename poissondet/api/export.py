"""A field of a finished survey, written as files for DS9 and other tools."""

import numpy as np

from poissondet.api.survey import Survey
from poissondet.common import files
from poissondet.errors import InputError
from poissondet.products import field_export, paths


def export_field(output: str, field: str, directory: str) -> None:
    """Write the files of `field_export.FILE_NAMES` into a folder, which is made if need be."""
    if not directory.strip():
        raise InputError("The folder to write has no name. Give one with -o.")
    survey, target = Survey(output), files.resolve(directory)
    store, provenance = survey._store(field), survey._folder().provenance
    paths.check_is_no_product(target, store.output)
    if files.is_file(target):
        raise InputError(f"{target} is a file. Give -o the name of a folder.")
    field_export.check_targets(target)

    detections = np.ma.getdata(survey._detections_of(store.name).as_array())
    measured = survey._measured(store)
    with files.writing(target), survey._open_field(store) as work:
        field_export.write_maps(target, store.name, work, measured, provenance)
        field_export.write_regions(target, detections, measured.grid, provenance)
