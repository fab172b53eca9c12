"""Costs whose allowed tuples pass through few states, be those variables or subexpressions."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from motlang.compiler.part import Part
from motlang.compiler.planning import is_direct
from motlang.compiler.structure import Declined, Deferred, Structure
from motlang.formulas.evaluate import evaluate_at
from motlang.language.constraints import Constraint
from motlang.language.expression import Expr
from motlang.language.printing import brief
from motlang.limits import memory_limit
from motlang.structures.listed.expectations import Watched
from motlang.structures.listed.exploring import Exploration, Limits, TooLarge
from motlang.structures.listed.lifting import lifted, reachable
from motlang.structures.listed.martingales import by_state, dates_first, tangled, with_one_step
from motlang.structures.listed.numbering import SNAPPED_BITS
from motlang.structures.listed.oracle import BYTES_PER_ARC, STEPS_PER_ARC, DiagramOracle
from motlang.structures.listed.states import Staging, stagings
from motlang_backends.core.diagram import Bag, pruned
from motlang_backends.core.oracle import Oracle, Request
from motlang_backends.layout import Array

NAME = "listed"
TAKES_NO_TERMS = True
# A state is a row of the linear program, which takes far more room there than its arcs.
_BYTES_PER_STATE = 4_000.0
# In steps of a min-plus product: a bag in one call, whatever its size.
_STEPS_PER_BAG = 5e3
# Listing is dear, so beside a structure that will do, it is tried only for a large gain, unless
# forbidden entries promise one. Beside one that proves little, it is tried up to so many states.
_GAIN, _STATES_BESIDE_RIVAL = 10.0, 200_000
# A term filters if it allows less than this share of so many random tuples.
_SPARSE, _SAMPLED_TUPLES = 0.5, 64
# More states would not fit on a screen.
_SHOWN_STATES = 12
# Past this many terms, a look at each takes longer than the rest of the plan.
_MANY_TERMS = 200


def recognise(part: Part) -> Deferred:
    return Deferred(functools.partial(_search, part))


def _search(part: Part, rival: Structure | None) -> Structure | Declined | None:
    if rival is not None and not _worth_trying(part, rival):
        return None
    filters, martingale, watched = _filters(part), tangled(part), Watched.of(part)
    if martingale is not None or watched.terms:
        return _with_rows(watched, martingale, filters, rival)
    if not part.terms:
        return None
    # Without forbidden entries, only a term on several variables can have a smaller state.
    many, widest = len(part.terms) > _MANY_TERMS, max(len(term.variables) for term in part.terms)
    if not filters and ((many and widest <= 4) or (rival is not None and widest <= 2)):
        return None
    failures = []
    for staging in stagings(part)[: 2 if filters else 1]:
        try:
            if filters or staging.derives or rival is None:
                found = Exploration(part, staging, filters, _limits(rival, promising=bool(filters)))
                return _structure(part, pruned(found.bags) or [], staging, found)
        except TooLarge as failure:
            failures.append(f"{_blame(failure)}. For a bracket, pass rtol= and time_limit=")
    return Declined(failures[0]) if failures else None


def _is_sound(rival: Structure) -> bool:
    return rival.exact and not rival.last_resort


def _worth_trying(part: Part, rival: Structure) -> bool:
    """Not against a structure that was made for this cost, nor against small tables."""
    special = not (rival.bags or rival.hardness or rival.ranked_work)
    small = (rival.ranked_work or rival.work) < 2 * _STEPS_PER_BAG * part.layout.k
    beaten = _is_sound(rival) and (special or small)
    return not (beaten or rival.exclusive or is_direct(part, rival))


def _limits(rival: Structure | None, *, promising: bool) -> Limits:
    arcs, states = memory_limit() / BYTES_PER_ARC, memory_limit() / _BYTES_PER_STATE
    if rival is None:
        return Limits(arcs, states)
    if _is_sound(rival):
        steps = STEPS_PER_ARC * (1.0 if promising else _GAIN)
        arcs = min(arcs, (rival.ranked_work or rival.work) / steps)
    return Limits(arcs, min(states, _STATES_BESIDE_RIVAL), not (rival.last_resort or promising))


def _with_rows(
    watched: Watched, martingale: Constraint | None, filters: set[int], rival: Structure | None
) -> Structure | Declined | None:
    """The states become variables, on which the martingale and the wide terms have their rows."""
    if martingale is None:
        part, staging = watched.part, stagings(watched.part, watched.terms)[0]
    else:
        part = with_one_step(watched.part, martingale)
        staging = dates_first(part, martingale, watched.terms)
    try:
        found = Exploration(part, staging, filters, _limits(rival, promising=True))
    except TooLarge as failure:
        return Declined(_blame(failure))
    bags, columns = reachable(found)
    if not bags:
        return _structure(part, bags, staging, found)
    whole, interleaved = lifted(part, staging.stages, bags, columns)
    whole = watched.restored(whole, staging, bags, columns)
    whole = whole if martingale is None else by_state(whole, martingale)
    return _structure(whole, interleaved, staging, found)


def _filters(part: Part) -> set[int]:
    """The places of the terms that forbid most entries. Of many, a sample must show one."""
    rng, places = np.random.default_rng(0), range(len(part.terms))

    @np.errstate(all="ignore")
    def filters(place: int) -> bool:
        coefficient, expr, variables, _ = part.terms[place]
        if len(variables) > 3:
            return False
        atoms = [part.atoms[variable] for variable in variables]
        tuples = np.array([each[rng.integers(len(each), size=_SAMPLED_TUPLES)] for each in atoms])
        costs = coefficient * evaluate_at(expr, variables, tuples.T)
        return bool(np.mean(costs != np.inf) < _SPARSE)

    sample = rng.choice(len(places), _MANY_TERMS // 4) if len(places) > _MANY_TERMS else None
    return set(filter(filters, places if sample is None or any(map(filters, sample)) else ()))


def diagram_structure(part: Part, bags: list[Bag]) -> Structure:
    """The diagram of `bags` on the part, which may have states among its variables."""
    arcs, states = sum(len(bag.costs) for bag in bags), sum(bag.size for bag in bags)
    return Structure(
        f"{arcs:,} arcs",
        DiagramOracle.provides,
        STEPS_PER_ARC * arcs + _STEPS_PER_BAG * part.layout.k,
        BYTES_PER_ARC * arcs,
        lambda: DiagramOracle(part.layout, bags),
        takes_tilts=True,
        diagram=(states, arcs),
        part=part if part.states else None,
    )


def _structure(part: Part, bags: list[Bag], staging: Staging, found: Exploration) -> Structure:
    plain, inexact = diagram_structure(part, bags), found.snapped or staging.folded.regrouped

    def build() -> Oracle:
        _refuse_faults(part, bags)
        return plain.build()

    def loss(tuples: Array) -> float:
        return 2.0**SNAPPED_BITS * part.rounding(tuples)

    detail = f"{plain.detail} in {len(staging.stages)} bags{_described(part, staging, bags)}"
    return replace(
        plain, detail=detail, build=build, verbatim=not inexact, loss=loss if inexact else None
    )


def _refuse_faults(part: Part, bags: list[Bag]) -> None:
    """Find a tuple through a cost that is NaN or -inf, on which the formula names the cause."""
    if any(bag.costs.min() == -np.inf for bag in bags):
        marked = [bag._replace(costs=-1.0 * np.isinf(bag.costs)) for bag in bags]
        zeros = np.zeros(part.layout.total)
        part.cost(DiagramOracle(part.layout, marked).price(zeros, Request()).tuples)


def _described(part: Part, staging: Staging, bags: list[Bag]) -> str:
    """The states and their sizes, or the first and the widest of many."""
    sizes = {part.variables[bag.axis]: bag.size for bag in bags}
    stages = [stage for stage in staging.stages if stage.state and bags]
    widest = sorted(stages, key=lambda stage: -sizes[stage.variable])[: _SHOWN_STATES // 2]
    shown = [s for i, s in enumerate(stages) if i < _SHOWN_STATES - len(widest) or s in widest]
    lines = [
        f"before {stage.variable}, {sizes[stage.variable]:,} values of {_named(stage.state)}"
        for stage in shown
    ]
    lines += [f"and {len(stages) - len(shown)} more states"] * (len(stages) > len(shown))
    fair = any(block.constraint.dates for block in part.blocks)
    lines += ["the martingale holds given each state"] * (fair and bool(part.states))
    return "".join(f"\n{'':13}{line}" for line in lines)


def _named(state: list[Expr]) -> str:
    return f"({brief(', '.join(map(str, state)))})"


def _blame(failure: TooLarge) -> str:
    stage = failure.stage
    arcs = f" and {failure.arcs:,.0f} arcs" if failure.arcs > failure.states else ""
    return (
        f"the bag that chooses {stage.variable} must know {_named(stage.state)}, which gives at "
        f"least {failure.states:,.0f} states{arcs}. "
        "Forbid more entries, or put the atoms on a coarser grid so that states repeat"
    )
