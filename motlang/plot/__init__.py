"""Pictures of models and solutions. Each function draws on `ax`, or a new Axes, and returns it."""

from motlang.plot.clouds import barycenter
from motlang.plot.couplings import marginal, trajectories
from motlang.plot.history import bounds
from motlang.plot.structure import graph, junction_tree

__all__ = ["barycenter", "bounds", "graph", "junction_tree", "marginal", "trajectories"]
