"""What a recogniser answers. Each folder of `motlang.structures` with a `recognise.py` is one.

That module has `NAME` and `recognise(part)`.
`recognise` returns a `Structure`, a `Declined` if the cost nearly fits and the user may want to
know why not, or None. It allocates nothing large and imports nothing heavy.
The module may also have:

- `TAKES_NO_TERMS`, if it can serve a part whose variables only constraints link;
- `plainly_serves(part)`: whether no other structure would beat it, if it fits.
"""

from __future__ import annotations

import functools
import importlib
import importlib.util
import pkgutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn, Protocol

from motlang.compiler.part import Part
from motlang.compiler.rows import RowBlock
from motlang.language.errors import IntractableError, ModelError
from motlang_backends import plugins
from motlang_backends.core.monitor import Monitor
from motlang_backends.core.oracle import AMIN, MIN, SMIN, Oracle
from motlang_backends.core.plans import SparsePlan
from motlang_backends.deadline import OutOfTime
from motlang_backends.interrupts import Clock
from motlang_backends.layout import Array


@dataclass(frozen=True, eq=False)
class Structure:
    """A way to answer oracle calls for Σ part.terms.

    detail: one line for `explain`.
    oracles: which of MIN, AMIN and SMIN it offers.
    work, memory: the arithmetic steps of one call, and the bytes held. The least work wins.
    ranked_work: what stands for `work` in that contest, where cheap calls make no quick solve.
    exact: whether a gap of 1e-9 is within reach; if not, the default tolerance is 1%, and any
        exact structure that fits in memory is preferred.
    last_resort: take it only if nothing else fits.
    needs_time_limit: a proof is hopeless, so without a time limit the solve is refused.
    exclusive: the user supplied this oracle, and no other structure may stand in for it.
    takes_tilts: its oracle has `tilted` for `part.linked_scopes`; if not, such parts skip it.
    bags: a junction tree, if the oracle has `tables`.
    diagram: the numbers of states and arcs, if the oracle has `diagram`.
    part: what it solves instead: the part with further variables, which are states.
    rounds: in place of an oracle, ever better answers, each with the help of a smaller problem.
    traits: words that a backend may look for in the outline.
    direct: what `Oracle.direct` does, if that solves a part with given marginals and no rows.
    verbatim: it adds up the terms' own values. If not, its bound is widened by their rounding.
    exact_atoms: it moves no atom, beyond its `loss`. If not, their last digits widen it too.
    loss: a bound (m,) at tuples on the digits that its rewriting of the cost may lose.
    hardness: what is known to be NP-hard about this family, for `explain`.
    """

    detail: str
    oracles: frozenset[str]
    work: float
    memory: float
    build: Callable[[], Oracle]
    exact: bool = True
    last_resort: bool = False
    needs_time_limit: bool = False
    exclusive: bool = False
    takes_tilts: bool = False
    bags: tuple[tuple[int, ...], ...] | None = None
    traits: frozenset[str] = frozenset()
    direct: str | None = None
    verbatim: bool = False
    loss: Callable[[Array], Array | float] | None = None
    hardness: str | None = None
    ranked_work: float | None = None
    diagram: tuple[float, float] | None = None
    exact_atoms: bool = False
    part: Part | None = None
    rounds: Callable[[Helper], Iterator[Round]] | None = None


class Round(NamedTuple):
    """A proven `lower` bound from potentials (total,) and the duals of the `blocks`.

    `likely` estimates the value of a `plan`, which is None if it is too large to list.
    """

    lower: float
    potentials: Array
    blocks: list[RowBlock]
    duals: list[Array]
    plan: SparsePlan | None
    likely: float


class Helper(Protocol):
    """What the solve offers to `Structure.rounds`."""

    @property
    def clock(self) -> Clock: ...

    def allowed(self, value: float) -> float:
        """The gap that the user allows at this value."""

    def solve(self, found: Structure, gap: Callable[[float], float]) -> tuple[Any, Monitor]:
        """Solve `found.part` to the `gap` at its value; the lowered part and the answer."""


@dataclass(frozen=True, eq=False)
class Declined:
    """Why a structure does not fit. The reason names the culprit, and what would help."""

    reason: str
    hardness: str | None = None
    treewidth: int | None = None


@dataclass(frozen=True, eq=False)
class Deferred:
    """A search that takes real work. It runs last, and is told the structure that it must beat."""

    search: Callable[[Structure | None], Structure | Declined | None]


Recogniser = Callable[[Part], Structure | Declined | Deferred | None]


def recognisers() -> dict[str, Recogniser]:
    """By name: motlang's own, and then those that other packages register."""
    return declared("recognise") | added_recognisers()


def added_recognisers() -> dict[str, Recogniser]:
    added = plugins.load("motlang.structures", _guarded, declared("recognise"))
    return {plugin.name: recognise for plugin, recognise in added.items()}


@functools.cache
def declared(attribute: str) -> dict[str, Any]:
    """By name, an attribute of motlang's own structures, for those that have it."""
    package = importlib.import_module("motlang.structures")
    names = (
        f"{package.__name__}.{e.name}.recognise" for e in pkgutil.iter_modules(package.__path__)
    )
    modules = [importlib.import_module(name) for name in names if importlib.util.find_spec(name)]
    return {each.NAME: getattr(each, attribute) for each in modules if hasattr(each, attribute)}


def no_oracle() -> NoReturn:
    """The refusal of a structure that solves the part on states."""
    raise IntractableError("this model is solved on states, which have no oracle here")


def _guarded(plugin: plugins.Plugin, target: Any) -> Recogniser:
    """Another package's recogniser, or its module's, which declines wherever it goes wrong."""
    recognise = getattr(target, "recognise", target)
    if not callable(recognise) or isinstance(recognise, type):
        raise TypeError(f"{target!r:.80} is neither a recogniser nor a module with one")

    def built(found: Structure) -> Oracle:
        if not isinstance(oracle := found.build(), Oracle):
            raise ModelError(f"the structure {plugin.name!r} built {oracle!r:.80}, not an Oracle")
        return oracle

    def guarded(part: Part) -> Structure | Declined | None:
        try:
            found = recognise(part)
            if found is None or isinstance(found, Declined):
                return found
            _require_sound(found)
        except OutOfTime:
            raise
        except Exception as error:
            plugin.report(error)
            return Declined(f"its recogniser failed ({error})")
        oracles = frozenset(found.oracles) | ({AMIN} if MIN in found.oracles else set())
        return replace(found, oracles=oracles, build=lambda: built(found))

    return guarded


def _require_sound(found: Any) -> None:
    if not isinstance(found, Structure):
        raise TypeError(f"its recogniser returned {found!r:.80}, not a Structure, Declined or None")
    if not (set(found.oracles) <= {MIN, AMIN, SMIN} and callable(found.build)):
        raise TypeError("a Structure needs `oracles` among MIN, AMIN and SMIN, and a `build`")
    if not (found.work >= 0 and found.memory >= 0):
        raise ValueError("a Structure's work and memory must be numbers of at least 0")
