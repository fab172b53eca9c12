"""Graphs from edge lists, and families of variables that are found by name."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from motlang.files.sections import TABLE_KEYS, Resources, Section
from motlang.files.text import label, quoted, suggestion
from motlang.language.errors import ModelError
from motlang.language.variables import Variable

#: The name of a family's member: one label, or several, such as the two ends of an edge.
Key = tuple[str, ...]


def as_key(value: Any) -> Key:
    parts = value if isinstance(value, (list, tuple)) else [value]
    if not all(isinstance(part, (str, int, float)) for part in parts):
        raise ModelError(f"{quoted(value)} is not a name")
    return tuple(map(label, parts))


class Family(list[Variable]):
    """Variables in order, each of which also has a key."""

    def __init__(self, members: Mapping[Key, Variable]) -> None:
        super().__init__(members.values())
        self.members = members

    def named(self, key: Key) -> Variable:
        if key not in self.members:
            hint = suggestion(", ".join(key), map(", ".join, self.members))
            raise ModelError(f"the family has no member {quoted(', '.join(key))}; {hint}")
        return self.members[key]


@dataclass(frozen=True)
class Graph:
    """Distinct edges in the order written. Nodes are text, so 1 and "1" are the same node."""

    edges: list[Key]
    directed: bool

    @property
    def nodes(self) -> list[str]:
        return list(dict.fromkeys(node for edge in self.edges for node in edge))

    def to_networkx(self, *, directed: bool = False) -> Any:
        import networkx

        graph = networkx.DiGraph() if directed or self.directed else networkx.Graph()
        graph.add_edges_from(self.edges)
        return graph

    def on_edges(self, variables: Any) -> dict[Key, Any]:
        """One variable for each edge: by the edge's ends if they are named so, or else in order."""
        named = variables.members if isinstance(variables, Family) else variables
        if isinstance(named, dict) and all(len(key) == 2 for key in named):
            return dict(named)
        if not isinstance(variables, list) or len(variables) != len(self.edges):
            raise ModelError(f"one variable is needed for each of the {len(self.edges)} edges")
        return dict(zip(self.edges, variables))


def read_graph(entry: Any, resources: Resources) -> Graph:
    known = ("edges", "directed", "source", "target", *TABLE_KEYS)
    section = Section({"edges": entry} if isinstance(entry, list) else entry, known)
    directed = section.get("directed", bool, default=False)
    edges: list[Key]
    if section.one_of("edges", "file") == "file":
        ends = [section.get(key, str, default=key) for key in ("source", "target")]
        edges = list(zip(*resources.table(section, ends).keys(ends)))
    else:
        section.forbid(("source", "target", *TABLE_KEYS), "without file")
        edges = list(map(as_key, section.get("edges", list)))
    resources.spend(2 * len(edges))
    seen: set[Key] = set()
    for edge in edges:
        if len(edge) != 2:
            raise ModelError(f"an edge has two ends, but one is {quoted(list(edge))}")
        if edge in seen or (not directed and edge[::-1] in seen):
            advice = "" if edge in seen else "; set directed = true if its direction matters"
            raise ModelError(f"the edge {quoted(list(edge))} is listed twice{advice}")
        seen.add(edge)
    if not edges:
        raise ModelError("the graph has no edges")
    return Graph(edges, directed)
