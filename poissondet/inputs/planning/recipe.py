"""Recipes: settings, and optionally inputs, in a TOML file."""

import difflib
import glob
import re
import tomllib
from collections.abc import Sequence
from os import PathLike, fspath
from typing import Any, get_args

import numpy as np
from pydantic import ValidationError

from poissondet.common import locations
from poissondet.errors import InputError
from poissondet.inputs.psf.psf_choice import located_psf
from poissondet.inputs.tables.text import key_of, read_text
from poissondet.settings import Settings

_TLS_KEYS = ("tls_ca_file", "tls_cert", "tls_key")
_PATH_KEYS = (
    "exposure",
    "background",
    "mask",
    "astrometry",
    "arf",
    "rmf",
    "performance_report",
    *_TLS_KEYS,
)
_UNITS = {"_kev": "keV", "_arcsec": "arcsec", "_cm2": "cm-2", "_s": "s", "_px": "pix"}
_UNITS |= {"_gb": "Gbyte", "ecf": "cm2 / erg"}
"""By how a setting's name ends."""
_TYPOGRAPHY = str.maketrans("“”„‘’\u00a0\u2212", '"""\'\' -')


def resolve(
    inputs: Sequence[str], config: str | None, overrides: dict[str, Any]
) -> tuple[list[str], Settings]:
    """The inputs and settings of a run. Overrides win over the recipe; None means not given."""
    paths = [fspath(each) for each in inputs]
    recipes = [path for path in paths if path.lower().endswith(".toml")]
    paths = [path for path in paths if path not in recipes]
    if config is not None:
        recipes.append(fspath(config))
    if len(recipes) > 1:
        raise InputError(f"{' and '.join(recipes)} are both recipes. Give only one.")
    values = _read_recipe(locations.absolute(recipes[0])) if recipes else {}
    listed = values.pop("inputs", [])
    given = {key: _plain(key, value) for key, value in overrides.items() if value is not None}
    # A threshold given as an option replaces the recipe's, whichever way that is stated.
    if given.keys() & {"min_likelihood", "false_per_field"}:
        values.pop("false_per_field", None)
        values.pop("min_likelihood", None)
    try:
        settings = Settings(**{key: _as_choice(key, v) for key, v in (values | given).items()})
    except ValidationError as error:
        faults = {str((each["loc"] or [""])[0]): each for each in reversed(error.errors())}
        sentences = (
            (f"{recipes[0]}: " if key in values and key not in given else "") + _sentence(key, each)
            for key, each in reversed(faults.items())
        )
        raise InputError(" ".join(sentences)) from None
    if not paths and not listed:
        cure = f', or add inputs = ["FOLDER"] to {recipes[0]}' if recipes else ""
        raise InputError(f"There is no input. Give an image, event list, manifest or folder{cure}.")
    return paths or listed, settings


def _plain(key: str, value: Any) -> Any:
    """Paths as text, arrays as lists, and quantities as numbers in the unit of their setting."""
    if isinstance(value, PathLike):
        return fspath(value)
    if getattr(value, "unit", None) is not None:
        unit = next((unit for end, unit in _UNITS.items() if key.endswith(end)), "")
        try:
            return _in_unit(value, unit).tolist()
        except ValueError:
            wanted = f"in {unit}" if unit else "as a plain number"
            raise InputError(f"{key} cannot be in {value.unit}. Give it {wanted}.") from None
    if isinstance(value, dict):
        return {name: _plain("bands_kev", each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(key, each) for each in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _in_unit(value: Any, unit: str) -> Any:
    from astropy import units

    quantity = units.Quantity(value)
    # An ECF is written both with and without its counts.
    for counted in (units.ct, units.ph):
        if counted in quantity.unit.bases:
            quantity = quantity / counted
    return np.asarray(quantity.to_value(unit))


def _as_choice(key: str, value: Any) -> Any:
    """One of a fixed set of words, in whatever letter case it was typed."""
    field = Settings.model_fields.get(key)
    choices = get_args(field.annotation) if field else ()
    return key_of(value) if isinstance(value, str) and key_of(value) in choices else value


def _read_recipe(path: str) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, value in _parse(path).items():
        if (key := key_of(name)) in values:
            raise InputError(f"{path} sets {key} twice. Remove one.")
        if isinstance(value, dict) and key not in Settings.model_fields:
            raise InputError(f"{path} has a section [{name}]. Remove that line: keys stand alone.")
        values[key] = value
    folder = locations.parent(path)
    for key in _PATH_KEYS:
        if isinstance(values.get(key), str) and values[key].strip():
            values[key] = locations.absolute(values[key].strip(), folder)
    if isinstance(values.get("scheduler"), str) and values["scheduler"].endswith(".json"):
        values["scheduler"] = locations.absolute(values["scheduler"], folder)
    if isinstance(values.get("psf"), str) and values["psf"].strip():
        try:
            values["psf"] = located_psf(values["psf"], folder)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    listed = values.get("inputs", [])
    listed = [listed] if isinstance(listed, str) else listed
    if not isinstance(listed, list) or not all(isinstance(each, str) for each in listed):
        raise InputError(f'{path}: inputs must be a list of paths, such as ["manifest.csv"].')
    values["inputs"] = [found for each in listed for found in _expanded(each.strip(), folder)]
    return values


def _expanded(pattern: str, folder: str) -> list[str]:
    path = locations.absolute(pattern, folder)
    if "*" not in pattern or locations.is_url(path):
        return [path]
    return sorted(glob.glob(locations.absolute(pattern, glob.escape(folder)))) or [path]  # noqa: PTH207


def _parse(path: str) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        fault = str(error)
    try:
        return tomllib.loads(text.translate(_TYPOGRAPHY))
    except tomllib.TOMLDecodeError:
        at = re.search(r"line (\d+)", fault)
        line = text.split("\n")[int(at[1]) - 1] if at else text.strip().split("\n")[-1]
        raise InputError(
            f"{path} is not valid TOML: {fault}: {line.strip()[:80]!r}. Write key = value, with "
            "text in quotes, a decimal point in numbers, and true or false in lower case."
        ) from None


def _sentence(key: str, fault: Any) -> str:
    if fault["type"] == "extra_forbidden" and len(fault["loc"]) == 1:
        known = [*Settings.model_fields, "inputs"]
        near = difflib.get_close_matches(key, known, 1) or [name for name in known if key in name]
        hint = f"Did you mean {near[0]}?" if near else f"The keys are {', '.join(sorted(known))}."
        return f"{key} is not a setting. {hint}"
    rule = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    rule = rule.rstrip(".")
    return f"{key} cannot be {fault['input']!r}: {rule}." if key else f"{rule}."
