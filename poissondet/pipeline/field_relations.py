"""Between the fields and the merge: which hold the same photons, and how far each is off."""

from collections.abc import Mapping, Sequence
from functools import partial

from distributed import Client

from poissondet.execution.jobs import JobResult
from poissondet.execution.task_graph import map_batches, map_in_batches
from poissondet.products.field_summary import Published, Relation, write_relations
from poissondet.settings import Settings
from poissondet.stages.relations import offsets, repeats, revision
from poissondet.stages.survey.merge_plan import describe

DESCRIBE_BATCH = 250
"""The fields whose summaries one task reads, in about a second on shared storage."""
PHOTON_PAIRS_PER_TASK, TIES_PER_TASK, REVISIONS_PER_TASK = 64, 256, 16
"""Each is about a second of work for fields of ordinary size."""


def describe_fields(client: Client, output: str, names: list[str]) -> dict[str, Published]:
    return dict(map_batches(client, "describe", partial(describe, output), names, DESCRIBE_BATCH))


def find_repeats(client: Client, output: str, visits: Sequence[JobResult]) -> set[str]:
    """Compare the photons of overlapping fields, and store the result for the merge.

    Returns the names of the fields that share photons with another.
    """
    # The second key is the search's, which decides the troubled sky that is left out.
    keys = {one.outcome.name: one.keys[1] for one in visits if one.outcome.status == "done"}
    known = repeats.read_repeats(output)
    if known.keys == keys:
        return known.names
    unchanged = {name for name, key in keys.items() if known.keys.get(name) == key}
    # A field that has gone may have stood in for others, among very many of one place.
    unchanged = unchanged if unchanged == set(known.keys) else set()
    fields = describe_fields(client, output, sorted(keys)) if len(keys) > 1 else {}
    pairs = [
        (one, other)
        for one, other in repeats.overlapping_pairs(fields)
        if not {one, other} <= unchanged
        and len({fields[one].energies, fields[other].energies} - {()}) < 2
    ]
    found = [repeat for repeat in known.found if set(repeat.names) <= unchanged]
    compare = partial(repeats.compare_photons, output)
    found += map_batches(client, "compare-photons", compare, pairs, PHOTON_PAIRS_PER_TASK)
    known = repeats.Repeats(keys=keys, found=tuple(sorted(found, key=lambda one: one.names)))
    repeats.write_repeats(output, known)
    return known.names


def relate_fields(
    client: Client, output: str, fields: Mapping[str, Published], settings: Settings
) -> dict[str, Published]:
    """The fields' summaries, each with its `relation` to the others and revised to suit it."""
    found = [one for one in repeats.read_repeats(output).found if set(one.names) <= fields.keys()]
    twins = repeats.twin_relations(found)

    # Twins would only tie a field's photons to themselves.
    same_photons = {one.names for one in found}
    pairs = [pair for pair in repeats.overlapping_pairs(fields) if pair not in same_photons]
    comparisons = list(offsets.plan_comparisons(fields, pairs, settings.astrometry))
    ties = map_batches(
        client, "tie", partial(offsets.find_ties, output), comparisons, TIES_PER_TASK
    )
    relations = offsets.solve_offsets(fields, comparisons, ties)
    for name, own in twins.items():
        update = {"rank": own.rank, "twins": own.twins}
        relations[name] = relations.get(name, Relation()).model_copy(update=update)

    related = dict(fields)
    for name, relation in relations.items():
        field = fields[name].model_copy(update={"relation": relation})
        related[name] = revision.warn_if_unmatched(field, settings.astrometry)
    changed = [(name, related[name]) for name, r in relations.items() if r.twins or r.correction]
    revise = partial(revision.revise, output)
    revised = map_in_batches(client, "revise", revise, changed, REVISIONS_PER_TASK)
    related |= {name: field for (name, _), field in zip(changed, revised, strict=True)}
    write_relations(output, {name: field.relation for name, field in related.items()})
    return related
