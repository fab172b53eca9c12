"""Costs that depend on one event: connectivity, a user's set, a union or an intersection."""

from __future__ import annotations

import math

import numpy as np

from motlang.compiler.part import Part
from motlang.compiler.structure import Declined, Structure
from motlang.language.networks import Network
from motlang.language.printing import brief
from motlang.language.variables import variable_list
from motlang.ops.networks import CONNECTED, IN_SET
from motlang.structures.set_optimization.events import Events
from motlang.structures.shared.events import EVENT_ATOMS, TwoValued, as_box, two_valued
from motlang.structures.shared.summands import SEVERAL, pieces_of
from motlang.structures.shared.supplied import Arguments
from motlang_backends.core.oracle import AMIN, MIN, SMIN, Oracle
from motlang_backends.layout import Array

NAME = "set-optimization"
# In arithmetic steps: the fixed cost of a call, of one into HiGHS, and of each column there.
_CALL_WORK, _PROGRAM_WORK, _COLUMN_WORK = 2e4, 1e6, 1e4
# A column's sparse copies, and its share of HiGHS's tree of cuts.
_BYTES_PER_COLUMN = 2e3
_STEINER = "Its MIN oracle is the Steiner tree problem, which is NP-hard."
_SHARED = "With edges that share a variable, its MIN oracle is NP-hard in general."


def recognise(part: Part) -> Structure | Declined | None:
    cost = two_valued(part)
    if cost is None:
        atoms = [term.expr for term in part.terms if term.expr.rules in EVENT_ATOMS]
        if atoms:
            return Declined(f"only one-variable terms may be added to {brief(atoms[0], 80)}")
        return None
    values = np.array([cost.if_false, cost.if_true])
    if not np.isfinite(values.min()):
        return None
    if cost.event.rules is CONNECTED:
        return _connectivity(part, cost)
    return _supplied(part, cost) if cost.event.rules is IN_SET else _box(part, cost)


def _box(part: Part, cost: TwoValued) -> Structure | None:
    box = as_box(part, cost.event)
    if box is None:
        return None

    def build() -> Oracle:
        from motlang.structures.set_optimization.boxes import BoxOracle

        costs = (cost.if_true, cost.if_false) if box.inside else (cost.if_false, cost.if_true)
        return BoxOracle(part.layout, box.mask, *costs)

    detail = f"{'an intersection' if box.inside else 'a union'} of one-variable events"
    total = part.layout.total
    oracles, direct = frozenset({MIN, AMIN, SMIN}), "Fréchet's bounds"
    return Structure(detail, oracles, _CALL_WORK + total, 64.0 * total, build, direct=direct)


def _supplied(part: Part, cost: TwoValued) -> Structure | Declined:
    from motlang.structures.set_optimization.oracle import SetOracle
    from motlang.structures.set_optimization.user import SuppliedSet, offered

    event, (_, argmin, softmin) = cost.event, cost.event.data
    if argmin is None and softmin is None:
        return Declined("in_set was given neither argmin nor softmin")
    if cost.if_true > cost.if_false:
        return Declined(
            "the oracles of in_set search inside the set, so they can only make it likely. "
            "To make it unlikely, give in_set the complement and maximise that"
        )
    term = part.terms[0]._replace(coefficient=1.0, expr=event)
    if len(term.variables) < len(part.variables):
        return Declined("a constraint links its variables to others")

    def build() -> Oracle:
        arguments = Arguments(part, variable_list(event.args, "in_set"))
        members = SuppliedSet(
            arguments, lambda tuples: part.cost(tuples, [term]) > 0, argmin, softmin
        )
        return SetOracle(members, cost.if_true, cost.if_false)

    names = " and ".join(name for name in ("argmin", "softmin") if getattr(event.data, name))
    oracles = offered(argmin, softmin)
    return Structure(f"the user's {names}", oracles, _PROGRAM_WORK, 0.0, build, exclusive=True)


def _connectivity(part: Part, cost: TwoValued) -> Structure | Declined:
    network, connect = cost.event.data, cost.if_true <= cost.if_false
    pieces = pieces_of(part)
    # Edges with the same condition on the same variable are one item, unless it is constant.
    numbers: dict[object, int] = {}
    axes: list[int] = []
    masks: list[Array] = []
    items, live = [], []
    for edge, state in enumerate(cost.event.args):
        if (owner := pieces.owner(state)) == SEVERAL:
            return Declined(f"the state {brief(state, 80)} of an edge has several variables")
        axis, values = max(owner, 0), pieces.values(state)
        if math.isnan(values.sum()):
            return Declined(f"the state {brief(state, 80)} of an edge can be NaN")
        mask = np.resize((values > 0) == connect, part.layout.sizes[axis])
        varies = 0 < np.count_nonzero(mask) < len(mask)
        live += [axis] if varies else []
        items.append(numbers.setdefault((axis, mask.tobytes()) if varies else edge, len(numbers)))
        if len(numbers) > len(axes):
            axes.append(axis)
            masks.append(mask)

    def build() -> Oracle:
        from motlang.structures.set_optimization.connectivity import connectivity
        from motlang.structures.set_optimization.graph import Graph
        from motlang.structures.set_optimization.oracle import SetOracle

        tails, heads = np.array(network.ends).T
        graph = Graph(network.size, tails, heads, network.directed, np.array(network.terminals))
        members = connectivity(graph, Events(part.layout, axes, masks), np.array(items), connect)
        return SetOracle(members, *sorted([cost.if_true, cost.if_false]))

    shared = len(set(live)) < len(live)
    search, columns, hardness = _search(network, connect, shared)
    packs = not shared or Events(part.layout, axes, masks).nested
    edges, nodes = len(items), network.size
    work = _CALL_WORK + 10.0 * edges * nodes + (_PROGRAM_WORK if columns else 0.0)
    return Structure(
        f"{search} on {nodes:,} nodes and {edges:,} edges",
        frozenset({MIN, AMIN}),
        work + _COLUMN_WORK * columns,
        32.0 * edges * max(edges, nodes) + _BYTES_PER_COLUMN * columns,
        build,
        direct=f"a packing of {'trees' if connect else 'cuts'}" if packs else None,
        verbatim=True,
        hardness=hardness,
    )


def _search(network: Network, connect: bool, shared: bool) -> tuple[str, int, str | None]:
    """What the oracle looks for, the columns of its MIP if it needs one, and its hardness."""
    edges, targets = len(network.ends), len(network.terminals) - 1
    columns = 2 * edges * (targets + 1) if connect else edges + network.size
    if shared:
        return f"a MIP for {'trees' if connect else 'cuts'} with shared variables", columns, _SHARED
    if not connect:
        return "minimum cuts", 0, None
    spanning = targets == network.size - 1
    if spanning and not network.directed:
        return "minimum spanning trees", 0, None
    if targets < 2:
        return "shortest paths", 0, None
    return "a MIP for Steiner trees", columns, None if spanning else _STEINER
