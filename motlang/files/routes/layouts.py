"""Which form a table of routes has, and where its header is."""

from __future__ import annotations

import itertools
from pathlib import Path

from motlang.files.grids import Grid, grids
from motlang.files.headers import Header, head_of, names_in, widest
from motlang.files.numerals import is_dash, numeral
from motlang.files.routes.cells import CLOSED, Routes
from motlang.files.routes.listed import read_listed
from motlang.files.routes.matrix import read_matrix
from motlang.files.routes.words import SHAPES, Roles, edge_of, role_of
from motlang.files.tables import Dialect, Table
from motlang.files.text import folded, some
from motlang.language.errors import ModelError

# "Unit cost to store" is a cost, and "Plant capacity" a supply.
_PRECEDENCE = ("cost", "supply", "demand", "target", "source")


def read_routes(path: Path, stated: Roles, dialect: Dialect) -> Routes:
    layouts = (_layout(grid, stated) for grid in grids(path, dialect.encoding, dialect.sheet))
    if not (found := list(filter(None, layouts))):
        named = some([name for name in stated if name])
        advice = f"with the names {named}" if named else "or others named with --source and so on"
        raise ModelError(f"{path} must hold {SHAPES}, {advice}")
    header = widest(path, [header for header, _ in found])
    places = next(places for each, places in found if each is header)
    # Rows of amounts stand out as totals do, so each form finds its own totals.
    table = Table(path, [], dialect._replace(totals=False), header=header)
    return read_listed(table, dialect, places) if places else read_matrix(table, dialect, stated)


def _layout(grid: Grid, stated: Roles) -> tuple[Header, dict[str, int]] | None:
    """The header, with the long form's columns by role; a matrix has none."""
    head = head_of(grid)
    rows = [names_in(cells) for _, cells in head]
    asked = {"source", "target", "cost", *(role for role in Roles._fields if getattr(stated, role))}
    # With numbers only two rows down, reading the table names what stands between.
    for gap, index in [(down, row) for down in (1, 2) for row in range(len(rows) - down)]:
        names, below = rows[index], rows[index + gap]
        if index and _is_upper_tier(rows[index - 1], names, stated):
            tiers = itertools.zip_longest(names, rows[index - 1], fillvalue="")
            names = [lower or upper for lower, upper in tiers]
        if sum(map(bool, names)) < 2 or not any(map(numeral, below)):
            continue
        if asked <= (places := _places(names, below, stated)).keys():
            return Header(grid, index + 1, names), places
        edged = not any(stated[:3]) and any(edge_of(name, stated) for name in names)
        if edged and not _is_upper_tier(names, below, stated):
            # A header may leave out the corner above the rows' labels.
            corner = [""] * (len(below) == len(names) + 1)
            leading = len(head[index][1]) < len(head[index + gap][1]) and numeral(below[-1])
            return Header(grid, index + 1, corner + names if leading else names + corner), {}
    return None


def _is_upper_tier(upper: list[str], lower: list[str], stated: Roles) -> bool:
    """Whether "Supply" stands a row above the other columns' names, as in merged cells."""
    gaps = "" in upper[1:] and len(upper) == len(lower) + 1 > 2 and all(lower[2:])
    return bool(gaps and edge_of(upper[-1], stated) and not edge_of(lower[0], stated))


def _places(names: list[str], below: list[str], stated: Roles) -> dict[str, int]:
    texts = [
        place
        for place, cell in enumerate(below[: len(names)])
        if cell and not (numeral(cell) or is_dash(cell))
    ]
    places: dict[str, int] = {}
    for place, name in enumerate(names):
        role = role_of(name, stated, _PRECEDENCE)
        if role in ("supply", "demand") and place in texts and place < 2:
            # A "Supply point" is a source.
            role = "source" if role == "supply" else "target"
        if role == "cost" and place in texts and below[place].lower() not in CLOSED:
            # It is the corner of a matrix.
            continue
        if role and (role not in places or folded(name) == role):
            places[role] = place
    spare = [place for place in texts if place not in places.values() and names[place]]
    unnamed = [
        end for end in ("source", "target") if end not in places and not getattr(stated, end)
    ]
    return places | (dict(zip(unnamed, spare)) if len(spare) == len(unnamed) else {})
