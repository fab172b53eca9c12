"""The plan of a solve, which prints as a report."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

from motlang.compiler.normalise import Normalised, normalise
from motlang.compiler.planning import Choice, Step, plan_steps
from motlang.language.errors import ModelError
from motlang.language.model import Model
from motlang.language.printing import Displayed, brief
from motlang.limits import bytes_text, count_text
from motlang_backends.core.backend import NO_PENALTIES, Backend
from motlang_backends.methods.registry import candidates

_ORACLE_ORDER = ("MIN", "AMIN", "SMIN")
# More kinds of part would not fit on a screen.
_SHOWN_PARTS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Explanation(Displayed):
    """What `solve` will do with the same arguments. Print it, or read its properties."""

    normalised: Normalised
    steps: list[Step]
    requested: Backend

    @property
    def tractable(self) -> bool:
        """Whether `solve` will run, rather than refuse."""
        return all(step.choice is not None for step in self.steps)

    @property
    def structure(self) -> str:
        """The structures' names, joined by "+" if the parts differ."""
        names = "+".join(dict.fromkeys(choice.name for choice in self._choices))
        return names or ("none" if self.steps else "separable")

    @property
    def method(self) -> str:
        """The methods' names, joined by "+" if the parts differ."""
        names = "+".join(dict.fromkeys(choice.backend.name for choice in self._choices))
        return names or self.requested.name

    @property
    def oracles(self) -> tuple[str, ...]:
        """The oracles that every part has."""
        offers = [choice.structure.oracles for choice in self._choices]
        return tuple(name for name in _ORACLE_ORDER if all(name in offer for offer in offers))

    @property
    def treewidth(self) -> int:
        """The width of the widest junction tree found, whether or not it is used."""
        return max(map(_treewidth, self.steps), default=0)

    @property
    def memory(self) -> float:
        """The predicted bytes of the largest part."""
        return max((choice.memory for choice in self._choices), default=0.0)

    @property
    def _choices(self) -> list[Choice]:
        return [step.choice for step in self.steps if step.choice is not None]

    def report(self) -> list[tuple[str, str]]:
        """The lines that follow the model, each with its label; a heading has none."""
        variables, loners = self.normalised.model.variables, self.normalised.loners.variables
        size = f"{len(variables)} variables, {count_text(each.size for each in variables)} tuples"
        several = len(self.steps) + len(loners) > 1
        lines = [("", size + f", {len(self.steps) + len(loners)} independent components" * several)]
        reports = Counter(tuple(_describe(step)) for step in self.steps)
        ordered = sorted(reports.items(), key=lambda entry: entry[0][-1][0] != "refused")
        for report, count in ordered[:_SHOWN_PARTS]:
            if several:
                lines.append(("", f"{count} component{'s, each' if count > 1 else ''} with"))
            lines += report
        notes = []
        if len(reports) > _SHOWN_PARTS:
            notes.append(f"and {len(reports) - _SHOWN_PARTS} more kinds of component")
        if loners:
            notes.append(f"separable (treewidth 0), so nothing to solve: {brief(list(loners))}")
        if self.normalised.markov:
            notes.append("the coupling is made Markov, so one-step martingale rows are enough")
        return lines + [("", note) for note in notes]

    def __repr__(self) -> str:
        model = self.normalised.model
        lines = [model.objective_text()]
        lines += [f"subject to {constraint}" for constraint in model.constraints[:_SHOWN_PARTS]]
        if len(model.constraints) > _SHOWN_PARTS:
            lines.append(f"and {len(model.constraints) - _SHOWN_PARTS} more constraints")
        lines += [f"  {label:<10} {text}" if label else text for label, text in self.report()]
        return "\n".join(lines)

    def __contains__(self, text: str) -> bool:
        return text in repr(self)


def explain(
    model: Model, method: Any, structure: str | None, *, timed: bool, rtol: float | None = None
) -> Explanation:
    backends = candidates(method)
    normalised = normalise(model)
    steps = plan_steps(normalised.parts, backends, structure, timed=timed, rtol=rtol)
    for step in steps:
        penalised = any(block.penalised for block in step.part.blocks)
        if penalised and not any(backend.takes_penalties for backend in backends):
            step.choice = None
            step.error = ModelError(
                f"method {backends[0].name!r} cannot solve this: {NO_PENALTIES}"
            )
    return Explanation(normalised, steps, backends[0])


def _treewidth(step: Step) -> int:
    if "tree" in step.fitting and "graphical" not in step.fitting | step.declined:
        return 1
    widths = [max(map(len, each.bags)) - 1 for each in step.fitting.values() if each.bags]
    widths += [each.treewidth for each in step.declined.values() if each.treewidth is not None]
    return min(widths, default=len(step.part.variables) - 1)


def _describe(step: Step) -> list[tuple[str, str]]:
    choice, rows = step.choice, []
    if choice is None:
        return [("refused", str(step.error))]
    offered = [name for name in _ORACLE_ORDER if name in choice.structure.oracles]
    how = f" ({choice.structure.direct})" if choice.outline.direct else ""
    how = how if choice.backend.name == "direct" else ""
    rows += [
        ("structure", f"{choice.name} ({choice.structure.detail})"),
        ("method", f"{choice.backend.name}{how}, on {choice.outline.rows:,} rows"),
        ("memory", f"about {bytes_text(choice.memory)}"),
    ]
    if offered:
        work = f"about {choice.structure.work:.1g} steps a call"
        rows.insert(1, ("oracles", f"{', '.join(offered)}; {work}"))
    if penalised := choice.outline.penalised_rows:
        rows.insert(-1, ("penalties", f"on {penalised:,} of the rows, bounded by their conjugates"))
    others = {n: s for n, s in step.fitting.items() if n != choice.name and not s.last_resort}
    rows += [("also fits", f"{name} ({other.detail})") for name, other in others.items()]
    if choice.structure.last_resort or not choice.structure.exact:
        rows += [(f"not {name}", declined.reason) for name, declined in step.declined.items()]
        rows += [("hardness", note) for note in step.hardness]
    elif choice.structure.hardness:
        rows.append(("hardness", choice.structure.hardness))
    return rows
