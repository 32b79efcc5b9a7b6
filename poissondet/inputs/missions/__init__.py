"""One module for each mission. A module here that defines `MISSION` is found by itself."""

import importlib
import pkgutil
import re
from functools import cache, lru_cache

from poissondet.common import locations
from poissondet.inputs.formats.header_cards import Cards
from poissondet.inputs.missions.instrument import Instrument, Mission, Product


@cache
def missions() -> tuple[Mission, ...]:
    names = (f"{__name__}.{module.name}" for module in pkgutil.iter_modules(__path__))
    modules = (importlib.import_module(name) for name in names)
    return tuple(module.MISSION for module in modules if hasattr(module, "MISSION"))


def instruments() -> list[Instrument]:
    return [instrument for mission in missions() for instrument in mission.instruments]


@lru_cache(maxsize=256)
def instrument_named(name: str) -> Instrument | None:
    key = re.sub(r"[\s_-]", "", name.lower())
    return next((each for each in instruments() if re.fullmatch(each.aliases, key)), None)


def instrument_of(cards: Cards) -> Instrument | None:
    stated = f"{cards.text('TELESCOP', 'MISSION')}/{cards.text('INSTRUME')}".upper()
    return next((each for each in instruments() if re.fullmatch(each.header, stated)), None)


def recognise(path: str) -> Product | None:
    name = locations.name(path)
    return next(filter(None, (mission.recognise(path, name) for mission in missions())), None)
