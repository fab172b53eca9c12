"""The short cuts that compile large models give what the general routes give."""

import gc
import itertools
import warnings

import networkx as nx
import numpy as np
import pytest

import motlang as mot
from motlang.collector import collector_paused
from motlang.language import inputs
from motlang.structures.graphical import elimination
from motlang.structures.graphical.oracle import leaf_scopes
from motlang.structures.graphical.schedule import Schedule
from motlang_backends.layout import volume


@pytest.mark.parametrize("seed", range(40))
def test_a_forest_has_the_greedy_order_and_the_costs_of_its_tree(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(1, 40))
    sizes, names = rng.integers(1, 6, count).tolist(), rng.permutation(count).tolist()
    # Chains, stars and all between, with gaps, one-variable tables and at times a cycle.
    links = [(v, int(rng.integers(v) * (seed % 3 > 0))) for v in range(1, count)]
    links = [link for link in links if rng.random() < 0.9] + [(0,), (count // 2, count - 1)][
        : seed % 5
    ]
    scopes = leaf_scopes([{names[v] for v in link} for link in links], sizes)
    found = elimination.best_elimination(scopes, sizes)
    forest = nx.Graph(scope for scope in scopes if len(scope) == 2)
    schedule = Schedule(scopes, sizes, found.order)
    assert ("_tree" in vars(schedule)) == bool(nx.cycle_basis(forest))
    unions = [{*schedule.scopes[a], *schedule.scopes[b]} for a, b in schedule.children.values()]
    assert schedule.work == sum(volume(union, sizes) for union in unions)
    assert schedule.entries == sum(volume(scope, sizes) for scope in schedule.scopes)
    assert schedule.root == len(schedule.scopes) - 1
    monkeypatch.setattr(elimination, "_peeled", lambda *_: None)
    assert found == elimination.best_elimination(scopes, sizes)


def outcome(make):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            made = make()
        except mot.MotlangError as error:
            return str(error)
    assert not made.values.flags.writeable and not made.weights.flags.writeable
    return repr(made.values), made.weights.tolist(), len(caught)


FEW = [
    *([0, 1.5], (3, -2), range(2), [True, 2], [1, "a"], [[1], [2]], [], 3, [0, 0], [-0.0, 1e-320]),
    *([np.nan, 1], [1, np.nan], [1, np.inf], [2**53 + 1, 0.5], [10**400, 1.0], [1e308, 1e308]),
    *(np.array([1, 2**60 + 1]), np.float32([0.1, 2]), np.eye(2).T, np.ones((2, 1, 1)), np.array(2)),
    *(np.ma.array([1, 2], mask=[0, 1]), np.array([1j, 2]), np.longdouble([1, 2]), range(10**30)),
]


@pytest.mark.parametrize("data", FEW, ids=lambda data: repr(data)[:30])
def test_a_few_numbers_are_read_as_many_are(data, monkeypatch):
    makers = (lambda: mot.Marginal(data, name="x"), lambda: mot.Marginal([0, 1], data, name="x"))
    quick = list(map(outcome, makers))
    monkeypatch.setattr(inputs, "_FEW", -1)
    monkeypatch.setattr(inputs, "few_plain", lambda data: None)
    assert quick == list(map(outcome, makers))


@pytest.mark.parametrize("enabled", [True, False])
def test_the_collector_is_left_as_it_was(enabled):
    xs = [mot.Marginal([0, 1]) for _ in range(10_001)]
    problem = mot.minimize(sum(a * b for a, b in itertools.pairwise(xs)))
    (gc.enable if enabled else gc.disable)()
    try:
        assert problem.explain().treewidth == 1 and gc.isenabled() == enabled
        with pytest.raises(KeyboardInterrupt), collector_paused(len(xs)):
            assert not gc.isenabled()
            raise KeyboardInterrupt
        assert gc.isenabled() == enabled
    finally:
        gc.enable()


def test_the_shortlist_chooses_as_the_whole_contest_does(monkeypatch):
    xs = [mot.Marginal([0, 1, 3], [1, 2, 1 + i % 3]) for i in range(12)]
    own = mot.custom(xs[10:], lambda tuples: tuples.sum(axis=1), min=min)
    costs = [abs(a - b) for a, b in itertools.pairwise(xs[:6])] + [xs[6] * xs[7], own]
    problem = mot.minimize(sum(costs) + mot.maximum(xs[8:10]))
    whole = problem.explain()
    for module in ("compiler.planning", "structures.tree.recognise"):
        monkeypatch.setattr(f"motlang.{module}.MANY_VARIABLES", 5)
    quick = problem.explain()
    assert [s.choice.name for s in quick.steps] == ["tree", "graphical", "graphical", "custom"]
    assert [s.choice.name for s in whole.steps[1:]] == ["graphical", "graphical", "custom"]
    assert quick.treewidth == whole.treewidth == 1
