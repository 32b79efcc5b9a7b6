"""Source catalogues and sensitivity maps from photon-count images.

The names in `__all__` are the whole Python interface. The subpackages are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from poissondet.errors import InputError, RunError
from poissondet.version import __version__

if TYPE_CHECKING:
    from poissondet.api.detect import detect
    from poissondet.api.maps import cash_map, sensitivity_map
    from poissondet.api.run import run
    from poissondet.api.survey import Survey

__all__ = [
    "InputError",
    "RunError",
    "Survey",
    "__version__",
    "cash_map",
    "detect",
    "run",
    "sensitivity_map",
]

# Each is imported on first use, so that the command line starts at once.
_HOMES = {
    "cash_map": "api.maps",
    "sensitivity_map": "api.maps",
    "detect": "api.detect",
    "run": "api.run",
    "Survey": "api.survey",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
