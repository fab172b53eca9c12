"""`motlang transport`."""

from __future__ import annotations

import argparse
import math
from pathlib import Path

import numpy as np

from motlang.cli.arguments import Exit
from motlang.cli.report import (
    TABLES,
    dialect_of,
    number,
    output_path,
    printable,
    report,
    show_table,
    solve_options,
    summary,
    write_table,
)
from motlang.files.routes.cells import Routes
from motlang.files.routes.layouts import read_routes
from motlang.files.routes.words import Roles
from motlang.files.text import some
from motlang.language.errors import InfeasibleError
from motlang.models.shipping import Shipping, blocked, ship
from motlang_backends.layout import Array


def run(arguments: argparse.Namespace) -> Exit:
    path = Path(arguments.table)
    out = output_path(arguments.out, [path], TABLES)
    stated = Roles(*(getattr(arguments, role) for role in Roles._fields))
    routes = read_routes(path, stated, dialect_of(arguments))
    problem = routes.amounts[0], routes.amounts[1], routes.pairs
    try:
        shipped = ship(
            *problem, routes.costs.values, profit=arguments.maximize, **solve_options(arguments)
        )
    except InfeasibleError:
        raise InfeasibleError(_blockage(routes, *blocked(*problem))) from None
    fields, shipments = summary(shipped.solution, shipped.scale), _shipments(routes, shipped)
    # Whole amounts at whole costs should have a whole total, which scaling back can miss.
    if math.isclose(total := math.fsum(shipments["cost"]), fields["value"], rel_tol=1e-14):
        lower, upper = min(fields["lower"], total), max(fields["upper"], total)
        fields |= {"value": total, "lower": lower, "upper": upper, "gap": upper - lower}
    if routes.costs.unit:
        fields["unit"] = routes.costs.unit
    rests = {
        "left": _by_label(routes.labels[0], shipped.left),
        "unmet": _by_label(routes.labels[1], shipped.unmet),
    }
    if arguments.json:
        rows = [dict(zip(shipments, row)) for row in zip(*(c.tolist() for c in shipments.values()))]
        code = report(fields | {"shipments": rows, **rests, "read": _read(routes)}, as_json=True)
    else:
        code = report(fields, as_json=False)
        show_table(shipments)
        print()
        for name, rest in rests.items():
            if rest:
                print(
                    f"{name:<8}"
                    + ", ".join(f"{number(x)} at {printable(at)}" for at, x in rest.items())
                )
        print("read    " + "\n        ".join(_read(routes)))
    if out is not None:
        write_table(out, "shipments", shipments, fields)
    return code


def _shipments(routes: Routes, shipped: Shipping) -> dict[str, Array]:
    known, used = (pairs @ [len(routes.labels[1]), 1] for pairs in (routes.pairs, shipped.pairs))
    order = np.argsort(known)
    costs = routes.costs.values[order[np.searchsorted(known, used, sorter=order)]]
    return {
        "from": np.array(routes.labels[0], object)[shipped.pairs[:, 0]],
        "to": np.array(routes.labels[1], object)[shipped.pairs[:, 1]],
        "amount": shipped.amounts,
        "unit_cost": costs,
        "cost": shipped.amounts * costs,
    }


def _by_label(labels: list[str], amounts: Array) -> dict[str, float]:
    return {label: amount for label, amount in zip(labels, amounts.tolist()) if amount}


def _read(routes: Routes) -> list[str]:
    """How the table was understood."""
    supply, demand = sum(routes.amounts[0].tolist()), sum(routes.amounts[1].tolist())
    costs = routes.costs.values
    lines = [
        f"{routes.source} as {routes.form}",
        f"a supply of {number(supply)} at {some(routes.labels[0])}",
        f"a demand of {number(demand)} at {some(routes.labels[1])}",
        f"{len(costs):,} routes, at {number(costs.min())} to {number(costs.max())} a unit",
    ]
    if closed := len(routes.labels[0]) * len(routes.labels[1]) - len(costs):
        lines[-1] += f"; {closed:,} closed for lack of a cost"
    if number(supply) != number(demand):
        lines.append(
            f"supply exceeds demand by {number(supply - demand)}, which stays put, at no cost"
            if supply > demand
            else f"demand exceeds supply by {number(demand - supply)}, which goes unmet, at no cost"
        )
    return [*lines, *(f"skipped {each}" for each in routes.skipped)]


def _blockage(routes: Routes, side: int, places: Array, reached: Array) -> str:
    def total(end: int, members: Array) -> str:
        role, labels = ("supply", "demand")[end], routes.labels[end]
        amount = number(routes.amounts[end][members].sum())
        return f"a {role} of {amount} at {some([labels[member] for member in members])}"

    other = f"open routes only to {total(1 - side, reached)}" if len(reached) else "no open route"
    return f"{routes.source}: {total(side, places)} has {other}; a route without a cost is closed"
