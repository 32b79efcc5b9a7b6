"""Which fields can share a map or a column, and what the user must be told of the rest."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

from poissondet.columns.column import FLUX_UNIT
from poissondet.common.typing import Band
from poissondet.products.field_summary import Published, Quantity, bands_text

NAMED_IN_A_NOTE = 3
"""More names would hide the message itself. fields.ecsv has them all."""


class Measure(NamedTuple):
    """What a limit is a limit on."""

    quantity: Quantity
    unit: str
    energies: tuple[Band, ...]

    def __str__(self) -> str:
        band = f"{bands_text(self.energies)} keV" if self.energies else "an unstated band"
        return f"{self.quantity.lower()} ({self.unit}) in {band}"


def measures(field: Published) -> list[Measure]:
    units = {"RATE": field.rate_unit, "FLUX": FLUX_UNIT}
    return [Measure(quantity, units[quantity], field.energies) for quantity in field.depths]


def choose_measure(fields: Mapping[str, Published]) -> tuple[Measure, set[str]]:
    """The measure that most fields share, and the fields that share it.

    A flux counts for twice a rate, so that a minority of fields without one does not cost the
    rest theirs. Where as many fields lack a flux as have one, the rate keeps them all.
    """
    sharing: dict[Measure, set[str]] = defaultdict(set)
    for name, field in fields.items():
        for measure in measures(field):
            sharing[measure].add(name)
    nothing = (Measure("RATE", "", ()), set[str]())

    def preference(item: tuple[Measure, set[str]]) -> tuple[int, int, Measure]:
        measure, names = item
        return -len(names) * (2 if measure.quantity == "FLUX" else 1), -len(names), measure

    return min(sharing.items(), key=preference, default=nothing)


def notes_on_likeness(
    fields: Mapping[str, Published], measure: Measure, mapped: set[str]
) -> list[str]:
    """Warnings for a survey whose fields differ in unit, band or instrument."""
    notes = []
    if left_out := [name for name, field in fields.items() if field.depths and name not in mapped]:
        example = max(measures(fields[left_out[0]]), key=lambda m: m.quantity == measure.quantity)
        notes.append(
            f"The survey's map, sky area and number counts are of {measure}. They leave out "
            f"{naming(left_out)}, whose unit or band differs: {left_out[0]} has {example}. "
            "Run unlike fields apart, or give them the same bands and an ECF for every image."
        )
    if without_flux := [n for n, field in fields.items() if set(field.depths) == {"RATE"}]:
        who = "the fields" if len(without_flux) == len(fields) > 1 else naming(without_flux)
        notes.append(
            f"There are no fluxes for {who}: an ECF is missing, or bands overlap. "
            "Give every image an ecf, or an arf and rmf, in the manifest or recipe."
        )
        if measure.quantity == "RATE" and any("FLUX" in fields[name].depths for name in mapped):
            notes[-1] += " Until then the survey's map, sky area and number counts are of rate."

    def differ(key: Callable[[Published], Hashable], names: Sequence[str] = tuple(fields)) -> bool:
        return len({key(fields[name]) for name in names}) > 1

    if measure.quantity == "RATE" and differ(lambda f: tuple(f.instruments), list(mapped)):
        notes.append(
            "The survey's map holds rates from fields with different instruments, where one source "
            "has different rates. ECFs would give a map of flux instead."
        )
    if differ(lambda field: field.rate_unit):
        notes.append("Rates have different units between fields: RATE_UNIT gives each row's.")
    if differ(lambda field: field.energies):
        notes.append("Fields cover different energies: E_MIN and E_MAX give each row's.")
    if differ(lambda f: f.bands, [name for name, f in fields.items() if f.n_hardness_ratios]):
        notes.append("Hardness ratios follow each field's own bands: see BANDS in fields.ecsv.")
    return notes


def notes_on_bands(fields: Mapping[str, Published], bands: Sequence[str]) -> list[str]:
    """Warnings for the band samples that leave fields out."""
    notes = []
    for band in bands:
        mapped = choose_measure({name: one.for_sample(band) for name, one in fields.items()})[1]
        if left_out := [name for name, one in fields.items() if one.depths and name not in mapped]:
            notes.append(
                f"The map, sky area and number counts of the {band} sample leave out "
                f"{naming(left_out)}, whose images do not make up that band or differ in unit."
            )
    return notes


def naming(names: Sequence[str]) -> str:
    more = len(names) - NAMED_IN_A_NOTE
    listed = ", ".join(names[:NAMED_IN_A_NOTE]) + (f" and {more:,} more" if more > 0 else "")
    return f"field {listed}" if len(names) == 1 else f"fields {listed}"
