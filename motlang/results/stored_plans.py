"""Plans from their saved descriptions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from motlang.results.archive import Archive, Shape, ensure
from motlang.structures.graphical.axes import MOST_CELLS_PER_ATOM, Axes, Grid
from motlang.structures.graphical.oracle import GraphicalOracle, leaf_scopes
from motlang.structures.shared.layered.automaton import Automaton
from motlang.structures.shared.layered.measure import AutomatonGibbs
from motlang_backends.core.gluing import Block, GluedPlan, HiddenPlan, MarkovPlan
from motlang_backends.core.plans import (
    GibbsPlan,
    MixturePlan,
    Plan,
    ProductPlan,
    RankOnePlan,
    SparsePlan,
)
from motlang_backends.layout import Array, Layout, Table

# Beyond the steps that any solve may take for one pass of messages.
_GREATEST_VOLUME = 2e13
# No sum of log tables within this size overflows.
_GREATEST_LOG = 1e290
# Blocks agree far more closely than this, in ℓ1, so a greater miss means damage.
_AGREEMENT = 1e-6
# More than any bag that fits in memory has.
_MOST_STATES = 10**7


def read_plan(archive: Archive, stored: dict[str, Any], layout: Layout) -> Plan:
    kind = stored["kind"]
    if kind == "sparse":
        block = _block(archive, stored, tuple(range(layout.k)), layout)
        return SparsePlan(layout, block.tuples, block.weights)
    if kind in ("glued", "markov"):
        blocks = [_block(archive, b, _scope(b["scope"], layout), layout) for b in stored["blocks"]]
        _check_agreement(blocks, layout)
        return GluedPlan(layout, blocks) if kind == "glued" else MarkovPlan(layout, blocks)
    if kind == "hidden":
        states = stored["states"]
        ensure(all(type(n) is int and 0 < n <= _MOST_STATES for n in states), "a state has no size")
        ensure(stored["plan"]["kind"] == "markov", "hidden states need a Markov coupling")
        whole = read_plan(archive, stored["plan"], Layout([*layout.sizes, *states]))
        return HiddenPlan(layout, cast(MarkovPlan, whole))
    if kind == "independent":
        laws = archive.law(stored["laws"], layout.total, total=layout.k)
        ensure(np.allclose(layout.sums(laws), 1, rtol=0, atol=1e-8), "a law does not sum to 1")
        return RankOnePlan(layout, laws)
    if kind == "mixture":
        plans = [read_plan(archive, each, layout) for each in stored["plans"]]
        return MixturePlan(layout, plans, archive.law(stored["shares"], len(plans)))
    if kind == "product":
        return _product(archive, stored, layout)
    if kind == "automaton":
        return _automaton(archive, stored, layout)
    ensure(kind in ("gibbs", "grids"), f"unknown kind of coupling {kind!r:.40}")
    return _gibbs(archive, stored, layout)


def _scope(stored: Any, layout: Layout) -> tuple[int, ...]:
    valid = all(type(axis) is int and 0 <= axis < layout.k for axis in stored)
    ensure(valid and 0 < len(stored) == len(set(stored)), "a scope is not a set of variables")
    return tuple(stored)


def _block(archive: Archive, stored: Any, scope: tuple[int, ...], layout: Layout) -> Block:
    sizes = np.array([layout.sizes[axis] for axis in scope])
    tuples = archive.indices(stored["tuples"], [None, len(scope)], sizes)
    return Block(scope, tuples, archive.law(stored["weights"], len(tuples)))


def _check_agreement(blocks: Sequence[Block], layout: Layout) -> None:
    """Every variable is in a block, and has the same law in all of its blocks."""
    laws: dict[int, Any] = {}
    for block in blocks:
        for axis, column in zip(block.scope, block.tuples.T):
            law = np.bincount(column, block.weights, layout.sizes[axis])
            ensure(np.abs(laws.setdefault(axis, law) - law).sum() <= _AGREEMENT, "blocks disagree")
    ensure(len(laws) == layout.k, "the blocks leave out a variable")


def _product(archive: Archive, stored: dict[str, Any], layout: Layout) -> Plan:
    groups = [_scope(group, layout) for group in stored["groups"]]
    covered = sorted(axis for group in groups for axis in group)
    ensure(covered == list(range(layout.k)), "the groups do not split the variables")
    plans = [
        read_plan(archive, each, Layout(layout.sizes[axis] for axis in group))
        for each, group in zip(stored["plans"], groups, strict=True)
    ]
    return ProductPlan(layout, plans, groups)


def _logs(archive: Archive, name: str, shape: Shape) -> Array:
    logs = archive.floats(name, shape)
    ensure(-np.inf < logs.max() <= _GREATEST_LOG, "a table has no mass, or too much")
    return np.where(logs < -_GREATEST_LOG, -np.inf, logs)


def _automaton(archive: Archive, stored: dict[str, Any], layout: Layout) -> Plan:
    order, ends = _scope(stored["order"], layout), _logs(archive, stored["log_ends"], [None])
    moves, states = [], len(ends)
    for axis, name in reversed(list(zip(order, stored["moves"], strict=True))):
        moves.append(archive.indices(name, [None, layout.sizes[axis]], states))
        states = len(moves[-1])
    ensure(len(order) == layout.k and states == 1, "the automaton has no single start")
    gibbs = AutomatonGibbs(Automaton(layout, order, moves[::-1], -ends), 1.0)
    gibbs.set_all(_logs(archive, stored["log_atoms"], [layout.total]))
    ensure(np.isfinite(gibbs.log_mass()), "the automaton has no mass")
    return GibbsPlan(layout, gibbs)


def _axes(archive: Archive, stored: Any, layout: Layout) -> Axes:
    grids = {}
    for each in stored:
        (variable,), shape = _scope([each["variable"]], layout), tuple(each["shape"])
        atoms, sound = layout.sizes[variable], all(type(n) is int and n > 1 for n in shape)
        sound = sound and len(shape) > 1 and math.prod(shape) <= MOST_CELLS_PER_ATOM * atoms
        ensure(sound, "a grid has the wrong shape")
        grids[variable] = Grid(shape, archive.indices(each["cells"], [atoms], math.prod(shape)))
        ensure(np.bincount(grids[variable].cells).max() == 1, "two atoms share a cell")
    return Axes(layout, grids)


def _gibbs(archive: Archive, stored: dict[str, Any], variables: Layout) -> Plan:
    axes = _axes(archive, stored["grids"] if stored["kind"] == "grids" else [], variables)
    layout, tables = Layout(axes.sizes), []
    for each in stored["log_tables"]:
        scope = _scope(each["scope"], layout)
        ensure(scope == tuple(sorted(scope)), "a table's scope is not sorted")
        tables.append(
            Table(scope, -_logs(archive, each["values"], [layout.sizes[a] for a in scope]))
        )
    ensure(len({a for table in tables for a in table.scope}) == layout.k, "a variable has no table")
    scopes = leaf_scopes((table.scope for table in tables), layout.sizes)
    elimination = axes.elimination(scopes)
    ensure(elimination.volume <= _GREATEST_VOLUME, "its tables have too large a treewidth")
    oracle = GraphicalOracle(variables, tables, axes.schedule(scopes, elimination), axes)
    return GibbsPlan(variables, oracle.gibbs(1.0))
