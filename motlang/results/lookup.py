"""Which of a solution's variables the user means."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from motlang.language.errors import ModelError
from motlang.language.printing import brief
from motlang.language.variables import Variable


class Lookup:
    """Finds a variable itself, its name, or its equal from a model that was built again."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self._variables = variables
        self._by_uid = {variable.uid: index for index, variable in enumerate(variables)}
        self._by_name: dict[str, list[int]] = {}
        for index, variable in enumerate(variables):
            self._by_name.setdefault(variable.name, []).append(index)

    def position(self, key: Variable | str) -> int:
        found = []
        if isinstance(key, str):
            found = self._by_name.get(key, [])
        elif isinstance(key, Variable):
            if key.uid in self._by_uid:
                return self._by_uid[key.uid]
            named = self._by_name.get(key.name, [])
            found = [index for index in named if _equal(self._variables[index], key)]
        if len(found) > 1:
            raise ModelError(f"{len(found)} variables are named {key}; pass the variable itself")
        if not found:
            raise ModelError(f"{brief(key)} is not a variable of this problem")
        return found[0]


def _equal(first: Variable, second: Variable) -> bool:
    if first.weights is None or second.weights is None:
        same_law = first.weights is second.weights
    else:
        same_law = np.array_equal(first.weights, second.weights)
    return same_law and np.array_equal(first.values, second.values)
