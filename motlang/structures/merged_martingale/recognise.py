"""Martingales whose cost sees the past through a few listed values and one that does not repeat."""

from __future__ import annotations

import functools

from motlang.compiler.part import Part
from motlang.compiler.structure import Declined, Deferred, Structure, no_oracle
from motlang.language.printing import brief
from motlang.limits import memory_limit
from motlang.structures.listed.exploring import Limits, TooLarge
from motlang.structures.listed.martingales import tangled, with_one_step
from motlang.structures.listed.oracle import STEPS_PER_ARC
from motlang.structures.merged.merging import Unbounded
from motlang.structures.merged_martingale.recursion import steps_of

NAME = "merged_martingale"
# A sketch of more arcs takes minutes. Tables of more knots, or more paths, take ten seconds.
_MOST_ARCS, _MOST_KNOTS, _MOST_PATHS = 3e6, 1e7, 4e6
# With the method that solves the sketch; with its hedge; and a path for each of its dates.
_BYTES_PER_ARC, _BYTES_PER_KNOT, _BYTES_PER_INDEX = 600.0, 64.0, 24.0
# Each key takes a grid of its own. A listing of fewer arcs is solved in seconds.
_MOST_KEYS, _QUICK_ARCS = 5_000, 1e6
# A tree whose paths all move at every date has about so many for each leaf of a binary one.
_BRANCHING = 2.5


def recognise(part: Part) -> Deferred:
    return Deferred(functools.partial(_search, part))


def _search(part: Part, rival: Structure | None) -> Structure | Declined | None:
    martingale = tangled(part)
    if martingale is None or not (rival is None or _is_slow(rival)):
        return None
    from motlang.structures.merged_martingale.rounds import FIRST_STATES, Rounds

    stepped, dates = with_one_step(part, martingale), martingale.dates
    if len(dates) < part.layout.k or dates[0].shape:
        return Declined("every variable must be a date of the martingale, and a number")
    if linking := [each for _, each in stepped.linked_scopes if each is not martingale]:
        return Declined(f"the constraint {linking[0]} links dates")
    arcs = min(_MOST_ARCS, memory_limit() / _BYTES_PER_ARC / 2)
    first_arcs = FIRST_STATES * max(part.layout.sizes) * part.layout.total
    if first_arcs > arcs:
        return Declined(f"even a few levels for each price give {first_arcs:,} arcs")
    try:
        steps = steps_of(stepped, martingale, Limits(arcs, _MOST_KEYS))
    except TooLarge as failure:
        rest = brief(", ".join(map(str, failure.stage.state)))
        return Declined(f"only one number can be merged, and ({rest}) is too much beside it")
    except Unbounded as failure:
        return Declined(f"intervals give no finite bound on {brief(failure.node)}")
    if not steps:
        return None
    knots = min(_MOST_KNOTS, memory_limit() / _BYTES_PER_KNOT / 4)
    paths = min(_MOST_PATHS, memory_limit() / _BYTES_PER_INDEX / len(dates) / 4)
    unlisted = (
        len(dates) > 60 or _BRANCHING * steps[1].targets.shape[0] * 2 ** len(dates) / 2 > paths
    )
    level = next(step.level for step in steps[::-1] if step.level is not None)
    return Structure(
        f"states such as {brief(level)}, interpolated on grids that are refined",
        frozenset(),
        STEPS_PER_ARC * first_arcs,
        _BYTES_PER_ARC * arcs,
        no_oracle,
        exact=False,
        needs_time_limit=unlisted,
        takes_tilts=True,
        direct="a recursion on the grids proves the bound, and a tree of paths is the coupling",
        hardness=_unlisted(len(dates)) if unlisted else None,
        part=stepped,
        rounds=Rounds(martingale, steps, (arcs, knots, paths)),
    )


def _is_slow(rival: Structure) -> bool:
    return (
        rival.last_resort or (rival.diagram or (0.0, rival.work / STEPS_PER_ARC))[1] > _QUICK_ARCS
    )


def _unlisted(dates: int) -> str:
    return (
        f"A martingale on {dates} dates may have too many paths to list and value. The solve then "
        "gives the proven bound and its hedge, and no coupling."
    )
