"""Costs from pgmpy's discrete models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from motlang.language import inputs
from motlang.language.atoms import table
from motlang.language.errors import ModelError
from motlang.language.expression import Expr, as_expression
from motlang.language.printing import brief
from motlang.language.variables import Variable


def from_pgmpy(model: Any, variables: Mapping[Any, Variable]) -> Expr:
    """Minus the log of the factors of a Bayesian network, Markov network or factor graph.

    `variables` maps each node to a variable whose values are names of that node's states, in any
    order. A probability of zero forbids its tuples.
    """
    factors = _factors(model)
    if not isinstance(variables, Mapping):
        raise ModelError("from_pgmpy takes a dict from the model's node names to variables")
    nodes = dict.fromkeys(node for factor in factors for node in factor.variables)
    for node in nodes:
        if not isinstance(variables.get(node), Variable):
            raise ModelError(f"the node {node!r} needs a variable: a Marginal, or else a Free one")
    for node in variables:
        if node not in nodes:
            raise ModelError(f"the model has no factor on {node!r}; it has {brief(list(nodes))}")
    cost = as_expression(0)
    for factor in factors:
        what = f"the factor on {factor.variables}"
        values = inputs.numeric(factor.values, what)
        if (values < 0).any():
            raise ModelError(f"{what} has a negative entry")
        picked = [_states(factor, node, variables[node]) for node in factor.variables]
        with np.errstate(divide="ignore"):
            energies = 0.0 - np.log(values[np.ix_(*picked)])
        cost = cost + table(energies, *(variables[node] for node in factor.variables))
    return cost


def _factors(model: Any) -> list[Any]:
    if hasattr(model, "cpds"):
        factors = list(model.cpds)
        covered = {getattr(factor, "variable", None) for factor in factors}
        if missing := [node for node in model.nodes if node not in covered]:
            raise ModelError(f"the Bayesian network has no CPD for {brief(missing)}")
    else:
        factors = list(getattr(model, "factors", []))
    if not factors or not all(hasattr(factor, "state_names") for factor in factors):
        raise ModelError(
            "from_pgmpy takes a discrete Bayesian network, Markov network or factor graph "
            f"with its factors, not {model!r:.60}"
        )
    return factors


def _states(factor: Any, node: Any, variable: Variable) -> list[int]:
    """The factor's own index for each atom: two factors may order the same states differently."""
    index = {state: place for place, state in enumerate(factor.state_names[node])}
    values = variable.values.tolist()
    atoms = list(map(tuple, values)) if variable.shape else values
    for atom in atoms:
        if atom not in index:
            raise ModelError(
                f"{variable} takes the value {atom!r}, which is not a state of the node {node!r}; "
                f"its states are {brief(list(index))}"
            )
    return [index[atom] for atom in atoms]
