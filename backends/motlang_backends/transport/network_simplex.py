"""Exact transport on each edge of a tree, by POT's network simplex, glued into one plan."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from motlang_backends.backend import Backend
from motlang_backends.colgen import ColumnGeneration
from motlang_backends.gluing import Block, GluedPlan
from motlang_backends.instance import FEASIBILITY, Instance, Outline
from motlang_backends.layout import INDEX
from motlang_backends.monitor import Monitor

# Below this many tuples, HiGHS is done before POT is imported.
_WORTH_IMPORTING = 2_000


@dataclass(frozen=True)
class NetworkSimplex(Backend):
    name = "network_simplex"
    needs = "MIN"

    def declines(self, outline: Outline) -> str | None:
        if outline.bags is None or max(map(len, outline.bags)) > 2:
            return "it needs two marginals, or a pairwise cost on a tree"
        if any(outline.free):
            return "it needs every marginal to be given"
        return super().declines(outline)

    def work(self, outline: Outline) -> float:
        if np.log(outline.sizes).sum() < np.log(_WORTH_IMPORTING):
            return np.inf
        return 1e-4 * len(outline.sizes)

    def solve(self, instance: Instance, monitor: Monitor) -> None:
        import ot

        layout, laws = instance.layout, instance.layout.split(instance.masses)
        tables = {table.scope: table.values for table in instance.oracle.tables() or ()}
        if len(tables) < len(instance.oracle.tables() or ()) or not all(
            np.isfinite(values).all() for values in tables.values()
        ):
            return ColumnGeneration().solve(instance, monitor)
        potentials = np.zeros(layout.total)
        blocks, value = [], 0.0
        for scope, values in tables.items():
            if len(scope) == 1:
                potentials[layout.block(scope[0])] += values
                value += float(values @ laws[scope[0]])
        for bag in instance.outline.bags or ():
            if len(bag) == 1:
                atoms = np.arange(layout.sizes[bag[0]], dtype=INDEX)[:, None]
                blocks.append(Block(bag, atoms, laws[bag[0]]))
                continue
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                plan, log = ot.emd(laws[bag[0]], laws[bag[1]], tables[bag], 2**31 - 1, log=True)
            if np.abs(plan.sum(axis=1) - laws[bag[0]]).sum() > FEASIBILITY:
                return ColumnGeneration().solve(instance, monitor)
            blocks.append(Block(bag, np.argwhere(plan).astype(INDEX), plan[plan > 0]))
            value += float(np.sum(plan * tables[bag]))
            potentials[layout.block(bag[0])] += log["u"]
            potentials[layout.block(bag[1])] += log["v"]
        monitor.accept(GluedPlan(layout, blocks), value)
        monitor.price(potentials)
        if not monitor.done:
            ColumnGeneration().solve(instance, monitor)
        return None
