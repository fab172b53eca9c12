"""Weighted point clouds from tables."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from motlang.files.tables import Dialect, Table
from motlang.files.text import folded, quoted
from motlang.language.errors import ModelError
from motlang_backends.layout import Array

_MASS_NAMES = ("mass", "masses", "weight", "weights", "probability")
_GROUP_NAMES = ("cloud", "group", "image")


class Clouds(NamedTuple):
    columns: list[str]
    points: list[Array]
    masses: list[Array]


def read_clouds(
    paths: Sequence[Path],
    columns: Sequence[str] | None,
    mass: str | None,
    by: str | None,
    dialect: Dialect,
) -> Clouds:
    """One cloud for each file, or for each group of its rows. Columns are matched by name."""
    clouds = Clouds(list(columns or []), [], [])
    for path in paths:
        wanted = [*(columns or []), *filter(None, (mass, by))]
        table = Table(path, wanted, dialect, every=not columns)
        weighted = [mass] if mass else _usual(table, _MASS_NAMES, wanted, "--mass")
        grouped = [by] if by else _usual(table, _GROUP_NAMES, wanted, "--by")
        own = list(columns or _numeric(table, table.others([*weighted, *grouped])))
        if not clouds.columns:
            clouds.columns.extend(own)
        if sorted(map(folded, own)) != sorted(map(folded, clouds.columns)):
            raise ModelError(
                f"{path} has the coordinates {quoted(own)}, but {paths[0]} has "
                f"{quoted(clouds.columns)}; name them with --columns"
            )
        points = np.stack([table.numbers(name) for name in clouds.columns], axis=1)
        masses = table.weights(weighted[0]) if weighted else np.ones(len(table))
        for rows in table.groups(grouped).values() if grouped else [list(range(len(table)))]:
            if not masses[rows].any():
                raise table.fault(rows[0], weighted[0], "all the masses of this cloud are zero")
            clouds.points.append(points[rows])
            clouds.masses.append(masses[rows])
    return clouds


def _numeric(table: Table, names: list[str]) -> list[str]:
    """Columns of remarks are no coordinates. If all are text, reading them says what is wrong."""
    return [name for name in names if not table.holds_labels(name)] or names


def _usual(table: Table, names: Sequence[str], taken: Sequence[str], option: str) -> list[str]:
    """The one column with a usual name for this role, if there is one."""
    found = [name for name in names if table.has(name) and name not in map(folded, taken)]
    if len(found) > 1:
        raise ModelError(f"{table.source} has {' and '.join(found)}; choose one with {option}")
    return found
