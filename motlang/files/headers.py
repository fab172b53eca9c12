"""Which grid of a file is the table, and which of its rows is the header."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from motlang.files import limits
from motlang.files.grids import Grid, Row
from motlang.files.numerals import Cell, numeral
from motlang.files.text import CODE_PAGES, UNDECODED, folded, label, quoted, recode, suggestion
from motlang.language.errors import ModelError


class Header(NamedTuple):
    """`skipped` counts the rows with content down to the header, which is the last of them."""

    grid: Grid
    skipped: int
    names: list[str]
    code_page: str | None = None


def find_header(path: Path, grids: Sequence[Grid], wanted: Sequence[str], every: bool) -> Header:
    """The header that holds the `wanted` names. With `every`, its other columns are needed too."""
    heads = [head_of(grid) for grid in grids]
    found = [
        header
        for grid, head in zip(grids, heads)
        if (header := _named(grid, head, wanted) if wanted else _unnamed(grid, head))
        and (len(header.names) > len(wanted) or not every)
    ]
    if not found:
        raise _no_header(path, grids, heads, wanted)
    return widest(path, found)


def widest(path: Path, found: Sequence[Header]) -> Header:
    """The header that the right separator gives. Among sheets, only the user can choose."""
    if len(found) > 1 and found[0].grid.sheet is not None:
        sheets = " and ".join(quoted(header.grid.sheet) for header in found[:5])
        raise ModelError(f"{path}: the sheets {sheets} all fit; choose one with the option sheet")
    return max(found, key=lambda header: len(header.names))


def head_of(grid: Grid) -> list[Row]:
    head: list[Row] = []
    try:
        head.extend(itertools.islice(grid.rows(), limits.HEADER_ROWS))
    except ModelError:
        # The wrong separator may upset the quoting. The right one meets the error again later.
        if grid.sheet is not None:
            raise
    return head


def names_in(cells: Sequence[Cell]) -> list[str]:
    names = [label(cell) for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names


def _named(grid: Grid, head: Sequence[Row], wanted: Sequence[str]) -> Header | None:
    needed = set(map(folded, wanted))
    for skipped, (_, cells) in enumerate(head, 1):
        names = names_in(cells)
        if needed <= set(map(folded, names)):
            # A title may be the very name of the only column that is asked for.
            following = names_in(head[skipped][1]) if skipped < len(head) else []
            if len(names) == 1 and needed <= set(map(folded, following)):
                continue
            return Header(grid, skipped, names)
        # A code page that spells the wanted names is the file's own.
        for code_page in CODE_PAGES if UNDECODED.search("".join(names)) else ():
            recoded = [recode(name, code_page) for name in names]
            if needed <= set(map(folded, recoded)):
                return Header(grid, skipped, recoded, code_page)
    return None


def _unnamed(grid: Grid, head: Sequence[Row]) -> Header | None:
    """The last row of words that has a row with numbers, and no wider, right below it."""
    rows = [names_in(cells) for _, cells in head]
    numeric = [sum(numeral(name) is not None for name in names) for names in rows]
    found = None
    for index, (names, below) in enumerate(itertools.pairwise(rows)):
        if numeric[index] and (numeric[index] > 1 or numeric[index] == len(names)):
            break
        # A row of words after the first row of data is a fault in the data, not another header.
        wider = found is None or len(names) > len(found.names)
        if not numeric[index] and numeric[index + 1] and len(below) <= len(names) and wider:
            above = rows[index - 1] if index and not numeric[index - 1] else []
            # Below a full row of distinct names come their units, which must not rename them.
            is_units = len(set(above) - {""}) == len(above) >= max(len(names), 2)
            found = Header(grid, index, above) if is_units else Header(grid, index + 1, names)
    return found


def _no_header(
    path: Path, grids: Sequence[Grid], heads: Sequence[Sequence[Row]], wanted: Sequence[str]
) -> ModelError:
    rows = [names_in(cells) for head in heads for _, cells in head]
    if not rows:
        for grid in grids:
            next(grid.rows(), None)
        return ModelError(f"{path} is empty")
    needed = set(map(folded, wanted))

    def likeness(names: list[str]) -> tuple[int, int]:
        words = sum(bool(name) and not any(map(str.isdigit, name[:1])) for name in names)
        return len(needed & set(map(folded, names))), words

    nearest = max(rows, key=likeness)
    missing = [name for name in wanted if folded(name) not in set(map(folded, nearest))]
    if not missing:
        return ModelError(f"{path} needs a header: a row of column names, with numbers below it")
    advice = suggestion(missing[0], filter(None, nearest))
    if UNDECODED.search("".join(nearest)):
        advice += " (the file is not UTF-8: name its code page with the option encoding)"
    return ModelError(f"{path} has no column {quoted(missing[0])}; {advice}")
