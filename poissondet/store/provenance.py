"""What made a product: versions, settings and the hash of its inputs."""

import json
import platform
from functools import cache
from importlib.metadata import version
from typing import Any, Self

from poissondet.common.records import Record
from poissondet.settings import Settings
from poissondet.settings.cluster_settings import ClusterSettings
from poissondet.store.checkpoints import Checkpoints
from poissondet.store.field_store import FieldStore
from poissondet.version import ALGORITHM_VERSION, __version__

FORMAT_VERSION = 2
"""Of the output folder. It rises when an older release could misread what a newer one wrote."""

LIBRARIES = ("numpy", "scipy", "astropy", "numba", "zarr", "dask")


@cache
def _library_versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in LIBRARIES}


class Provenance(Record):
    """It holds no date and no cluster setting, so equal runs write equal files."""

    version: str
    format_version: int
    algorithm_version: str
    libraries: dict[str, str]
    settings: dict[str, Any]
    inputs_hash: str
    """Of the input files' contents and the parts that they play."""

    @classmethod
    def of(cls, settings: Settings, inputs_hash: str = "") -> Self:
        """The provenance of what this process makes with these settings."""
        return cls(
            version=__version__,
            format_version=FORMAT_VERSION,
            algorithm_version=str(ALGORITHM_VERSION),
            libraries=_library_versions(),
            settings=settings.model_dump(mode="json", exclude=set(ClusterSettings.model_fields)),
            inputs_hash=inputs_hash,
        )

    def as_dict(self) -> dict[str, Any]:
        return self.model_dump(mode="json")

    def cards(self) -> list[tuple[str, str | int, str]]:
        """Keyword, value and comment for a FITS header. Long values are JSON in plain ASCII."""
        return [
            ("CREATOR", f"poissondet {self.version}", "Program that wrote this file"),
            ("PDFORMAT", self.format_version, "Version of the output format"),
            ("PDALGO", self.algorithm_version, "Version of the algorithm"),
            ("PDINPUTS", self.inputs_hash, "Hash of the inputs"),
            ("LONGSTRN", "OGIP 1.0", "Long strings go on in CONTINUE cards"),
            ("PDLIBS", json.dumps(self.libraries), "Library versions, as JSON"),
            ("PDSETS", json.dumps(self.settings), "Settings, as JSON"),
        ]


def field_provenance(store: FieldStore, settings: Settings) -> Provenance:
    """The provenance of one field's products."""
    return Provenance.of(settings, Checkpoints(store).inputs_hash)
