"""Choose a structure and a method for each part, from shapes alone."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from motlang.compiler.part import Part
from motlang.compiler.structure import (
    Declined,
    Deferred,
    Structure,
    added_recognisers,
    declared,
    recognisers,
)
from motlang.language.errors import IntractableError, ModelError, MotlangError
from motlang.limits import WORK_LIMIT, bytes_text, count_text, memory_limit
from motlang_backends.core.backend import Backend
from motlang_backends.core.instance import Outline
from motlang_backends.methods.relay import quickest

#: The trait of a structure whose direct solver also takes free variables.
SOLVES_FREE = "solves free"
# A structure that works in rounds gets this close long before a large exact one does.
_ROUGH_RTOL = 0.005
# An exact solve of a martingale with more rows takes minutes.
_MANY_ROWS = 150_000
#: With fewer variables, asking every recogniser is quick, and `explain` lists all that fit.
MANY_VARIABLES = 200


class Choice(NamedTuple):
    name: str
    structure: Structure
    outline: Outline
    backend: Backend

    @property
    def memory(self) -> float:
        return self.structure.memory + self.backend.memory(self.outline)


@dataclass(eq=False)
class Step:
    """What will be done with one part: a `choice`, or else an `error` to raise."""

    part: Part
    fitting: dict[str, Structure] = field(default_factory=dict)
    declined: dict[str, Declined] = field(default_factory=dict)
    choice: Choice | None = None
    error: MotlangError | None = None

    def chosen(self) -> Choice:
        if self.choice is None:
            raise self.error or MotlangError("no method was asked for")
        return self.choice

    @property
    def hardness(self) -> list[str]:
        findings: list[Structure | Declined] = [*self.fitting.values(), *self.declined.values()]
        return list(dict.fromkeys(each.hardness for each in findings if each.hardness))


def recognise(
    part: Part, structure: str | None = None, *, timed: bool = True, rtol: float | None = 0.0
) -> Step:
    """The structures that fit, best first, and why others do not. `structure` forces one.

    `rtol` is the tolerance that the user asked for, if any.
    """
    known = declared("recognise") if structure in declared("recognise") else recognisers()
    if structure is not None and structure not in known:
        raise ModelError(f"unknown structure {structure!r}; the known ones are {', '.join(known)}")
    step = Step(part)
    names: Iterable[str] = known if structure is None else [structure]
    names = names if part.terms else [name for name in names if name in declared("TAKES_NO_TERMS")]
    answers = {name: known[name](part) for name in names}
    for name, found in sorted(answers.items(), key=lambda entry: isinstance(entry[1], Deferred)):
        if isinstance(found, Deferred):
            found = found.search(min(step.fitting.values(), key=_rank, default=None))
        if isinstance(found, Structure) and (reason := _obstacle(part, found, timed)):
            found = Declined(reason, found.hardness)
        if isinstance(found, Structure):
            step.fitting[name] = found
        elif found is not None:
            step.declined[name] = found
    if len(step.fitting) > 1:
        rough = _is_rough(min(step.fitting.values(), key=_rank), part, rtol)
        ranked = sorted(step.fitting.items(), key=lambda entry: _rank(entry[1], rough))
        step.fitting = dict([entry for entry in ranked if entry[1].exclusive] or ranked)
    elif not step.fitting:
        step.error = _refusal(step, structure)
    return step


def _rank(found: Structure, rough: bool = False) -> tuple[bool, bool, bool, bool, float]:
    slower, work = not (rough and found.rounds), found.ranked_work or found.work
    return not found.exclusive, slower, found.last_resort, not found.exact, work


def _is_rough(best: Structure, part: Part, rtol: float | None) -> bool:
    """Whether an answer in rounds will do, by the tolerance or else by the size of an exact one."""
    if rtol is not None:
        return rtol >= _ROUGH_RTOL
    return sum(block.count for block in (best.part or part).blocks) > _MANY_ROWS


def plan_steps(
    parts: Sequence[Part], backends: Sequence[Backend], structure: str | None, **options: Any
) -> list[Step]:
    """For each part, the best structure that some backend accepts, and the quickest such backend.

    In a large model a structure that plainly serves is spared the contest, unless another package
    has added a recogniser. The `options` are those of `recognise`.
    """
    large = sum(len(part.variables) for part in parts) >= MANY_VARIABLES
    hurried = large and structure is None and not added_recognisers()
    steps, choose = [], _Chooser(backends)
    for part in parts:
        plain = (name for name, serves in declared("plainly_serves").items() if serves(part))
        name = next(plain, None) if hurried else None
        step = choose(recognise(part, name, **options)) if name else None
        if step is None or step.choice is None:
            step = choose(recognise(part, structure, **options))
        steps.append(step)
    return steps


def plainer_steps(step: Step, backends: Sequence[Backend], forced: str | None) -> Iterator[Step]:
    """Other ways to solve a part, for when rounding in the chosen one keeps the gap open."""
    choice, part = step.chosen(), step.part
    rewritten = choice.structure.loss or any(block.multiplied_out for block in part.blocks)
    if part.states or (choice.name == "graphical" and not rewritten):
        return
    plain = recognise(part.as_written(), forced, timed=False)
    # Tables of the formula's own values lose nothing.
    for name in sorted(plain.fitting, key=lambda name: name != "graphical"):
        found = plain.fitting[name]
        if (rewritten or name != choice.name) and found.exact and not found.last_resort:
            other = with_method(Step(plain.part, {name: found}), backends)
            if other.choice is not None and not other.part.states:
                yield other
                if name == "graphical":
                    return


def with_method(step: Step, backends: Sequence[Backend]) -> Step:
    return _Chooser(backends)(step)


class _Chooser:
    """Gives steps their method. Of many parts most look alike, and share the answer."""

    def __init__(self, backends: Sequence[Backend]) -> None:
        self._backends = backends
        self._chosen: dict[tuple[Outline, float], Backend] = {}

    def __call__(self, step: Step) -> Step:
        part, reasons = step.part, list[MotlangError]()
        for name, found in step.fitting.items():
            outline = _outline(found.part or part, found)
            if (backend := self._chosen.get(key := (outline, found.memory))) is None:
                choices = [Choice(name, found, outline, each) for each in self._backends]
                objections = list(map(_objection, choices))
                reasons += filter(None, objections)
                if all(objections):
                    continue
                accepted = [each.backend for each, why in zip(choices, objections) if not why]
                backend = self._chosen[key] = quickest(accepted, outline)
            step.choice = Choice(name, found, outline, backend)
            step.part = found.part or part
            return step
        # A method that would do with more memory says more than one that never could.
        step.error = step.error or min(reasons, key=lambda each: isinstance(each, ModelError))
        return step


def _objection(choice: Choice) -> MotlangError | None:
    opening = f"method {choice.backend.name!r} cannot solve this {choice.name} cost"
    if reason := choice.backend.declines(choice.outline):
        return ModelError(f"{opening}: {reason}")
    too_big = choice.memory > memory_limit()
    return IntractableError(f"{opening}: {_too_big(choice)}") if too_big else None


def is_direct(part: Part, structure: Structure) -> bool:
    """Whether the structure's own solver covers the part."""
    covered = not part.blocks if SOLVES_FREE in structure.traits else part.is_plain
    return structure.direct is not None and (covered or structure.rounds is not None)


def _outline(part: Part, structure: Structure) -> Outline:
    linking = [block for block in part.blocks if any(len(scope) > 1 for scope in block.scopes)]
    return Outline(
        part.layout.sizes,
        tuple(variable.weights is None for variable in part.variables),
        frozenset(structure.oracles),
        structure.work,
        sum(block.count for block in part.blocks),
        structure.bags and tuple(map(tuple, structure.bags)),
        frozenset(structure.traits),
        is_direct(part, structure),
        sum(block.count for block in part.blocks if block.penalised),
        structure.diagram,
        sum(block.count for block in linking),
        sum(len(block.scopes) + (block.sense != "==") for block in linking),
    )


def _obstacle(part: Part, structure: Structure, timed: bool) -> str | None:
    if part.linked_scopes and not structure.takes_tilts:
        return f"the constraint {part.linked_scopes[0][1]} links variables, which breaks it"
    if structure.memory > memory_limit():
        return f"its oracle ({structure.detail}) needs {bytes_text(structure.memory)}"
    if structure.work > WORK_LIMIT and not structure.last_resort:
        return f"its oracle ({structure.detail}) takes {structure.work:.1g} steps a call"
    if structure.needs_time_limit and not timed:
        return "a proof is out of reach; pass time_limit= for the best coupling and bound in time"
    return None


def _too_big(choice: Choice) -> str:
    return (
        f"{count_text(choice.outline.sizes)} tuples and {choice.outline.rows:,} rows would take it "
        f"{bytes_text(choice.memory)}, past the limit of {bytes_text(memory_limit())}. "
        "Use another method or fewer atoms, or raise MOTLANG_MEMORY_GB"
    )


def _refusal(step: Step, forced: str | None) -> MotlangError:
    if forced is not None and not step.declined:
        return ModelError(f"the cost does not have the {forced!r} structure")
    lines = [f"  {name}: {declined.reason}." for name, declined in step.declined.items()]
    lines += [f"  {note}" for note in step.hardness]
    tuples = count_text(step.part.layout.sizes)
    return IntractableError("\n".join([f"no structure fits this cost on {tuples} tuples:", *lines]))
