"""Saved solutions, and couplings as tables."""

import csv
import dataclasses
import datetime
import io
import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import coupling_kinds
import motlang as mot

FIXTURE = Path(__file__).parent / "data" / "solution_v1.npz"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.npz"


def reloaded(solution, path):
    solution.save(path)
    return mot.load(path)


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["solution.json"])
    change(manifest, members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in {**members, "solution.json": json.dumps(manifest)}.items():
            archive.writestr(name, data)


@pytest.mark.parametrize("kind", coupling_kinds.KINDS)
def test_every_kind_of_coupling_comes_back(kind, path):
    solution = kind()
    loaded = reloaded(reloaded(solution, path), path)
    for name in ("value", "lower", "upper", "status", "method", "sense", "history"):
        assert getattr(loaded, name) == getattr(solution, name)
    assert loaded.regularized_value == solution.regularized_value
    for ours, theirs in zip(solution.variables, loaded.variables, strict=True):
        assert (type(ours), ours.name) == (type(theirs), theirs.name)
        assert np.array_equal(ours.values, theirs.values)
        assert np.array_equal(loaded.potential(ours), solution.potential(ours))
    law = solution.coupling.marginal(*solution.variables)
    assert loaded.coupling.marginal(*solution.variables) == pytest.approx(law, abs=1e-11)
    assert (law[tuple(loaded.coupling.sample(50).T)] > 0).all()
    assert loaded.coupling.is_sparse == solution.coupling.is_sparse
    if solution.coupling.is_sparse:
        assert np.array_equal(loaded.coupling.indices, solution.coupling.indices)
    assert loaded.check().ok


def test_a_long_entropic_chain_stays_implicit(path):
    xs, cost = coupling_kinds.chain(40)
    solution = mot.minimize(cost).solve(mot.Sinkhorn(reg=1))
    assert reloaded(solution, path).coupling.expect(cost) == pytest.approx(solution.value)
    assert path.stat().st_size < 200_000


def test_an_entropic_sum_of_many_risks_stays_implicit(path):
    solution = coupling_kinds.automaton(30)
    law = reloaded(solution, path).coupling.marginal("x0", "x29")
    assert law == pytest.approx(solution.coupling.marginal("x0", "x29"), abs=1e-12)


def test_variables_are_found_by_name_and_by_equality(path):
    solution = coupling_kinds.sparse()
    loaded, (xs, _) = reloaded(solution, path), coupling_kinds.chain()
    assert np.array_equal(loaded.potential("x1"), solution.potential(solution.variables[1]))
    assert loaded.coupling.expect(xs[0] * xs[1]) == pytest.approx(
        xs[0].values @ solution.coupling.marginal("x0", "x1") @ xs[1].values
    )
    with pytest.raises(mot.ModelError, match="not a variable"):
        loaded.potential(mot.Marginal(xs[1].values, name="x1"))
    twins = [mot.Marginal([0, 1], name="x") for _ in range(2)]
    with pytest.raises(mot.ModelError, match="2 variables are named x"):
        mot.minimize(twins[0] * twins[1]).solve().potential("x")


def test_a_loaded_solution_is_a_warm_start(path):
    problem = mot.minimize(coupling_kinds.chain()[1])
    loaded = reloaded(problem.solve(), path)
    assert problem.solve("colgen", warm_start=loaded).value == pytest.approx(loaded.value)


def test_labels_keep_their_types(path):
    day = datetime.date(2024, 2, 29)
    labels = [
        "é\ud800",
        3,
        2.5,
        True,
        ("a", (1, 2)),
        b"\xff",
        day,
        np.datetime64("2024-01"),
        np.inf,
    ]
    x = mot.Marginal(np.fromiter([*labels, Path("other")], object))
    (loaded,) = reloaded(mot.minimize(x == 3).solve(), path).variables
    assert [(type(v), v) for v in loaded.values] == [(type(v), v) for v in [*labels, "other"]]


def test_duals(path):
    x, y, z = (mot.Marginal(np.array([-1, 0, 1]) * width) for width in (1, 2, 4))
    rules = [mot.E(x * z**2) <= 1, mot.martingale([x, y]), mot.law(y, z) <= 0.3, mot.always(x < 9)]
    solution = mot.maximize(x * z**2 + y * z, rules).solve()
    loaded = reloaded(solution, path)
    assert loaded.dual(rules[0]) == loaded.dual(0) == solution.dual(rules[0]) != 0
    for rule in rules[1:3]:
        assert np.array_equal(loaded.dual(rule), solution.dual(rule))
    with pytest.raises(mot.ModelError, match="has no dual"):
        loaded.dual(rules[3])


def test_a_solution_without_a_coupling(path):
    changes = {"_coupling": None, "value": -np.inf, "lower": -np.inf, "status": "time_limit"}
    loaded = reloaded(dataclasses.replace(coupling_kinds.sparse(), **changes), path)
    assert loaded.lower == -np.inf
    with pytest.raises(mot.MotlangError, match="no feasible coupling"):
        _ = loaded.coupling


def test_version_1_stays_readable():
    """Two fair coins under the cost (a − b)² at reg = 1 agree with odds e to 1."""
    solution = mot.load(FIXTURE)
    agree = np.e / (1 + np.e)
    assert solution.value == pytest.approx(1 - agree, abs=1e-6)
    law = np.array([[agree, 1 - agree], [1 - agree, agree]]) / 2
    assert solution.coupling.marginal("a", "b") == pytest.approx(law, abs=1e-6)
    assert list(solution.variables[2].values) == ["red", "grün", "never"]
    assert solution.coupling.marginal("colour") == pytest.approx([0.25, 0.75, 0])


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    solution = coupling_kinds.sparse()
    solution.save(path)
    before = path.read_bytes()
    with pytest.raises(mot.IntractableError, match="The solution is unchanged"):
        coupling_kinds.custom(25).save(path)

    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(mot.ModelError, match="No space left"):
        solution.save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_truncated_and_newer_files(path):
    data = FIXTURE.read_bytes()
    for length in range(0, len(data), 101):
        path.write_bytes(data[:length])
        with pytest.raises(mot.ModelError, match="truncated"):
            mot.load(path)
    path.write_bytes(data)
    rewrite(path, lambda manifest, _: manifest.update(version=2, variables="changed"))
    with pytest.raises(mot.ModelError, match="version 2, newer"):
        mot.load(path)


def test_pickled_and_oversized_arrays_are_refused(path):
    pickled, oversized = io.BytesIO(), io.BytesIO()
    np.save(pickled, np.array([print], object))
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 3)}
    np.lib.format.write_array_header_1_0(oversized, header)
    for member, message in ((pickled, "type object"), (oversized, "wrong length")):
        path.write_bytes(FIXTURE.read_bytes())
        rewrite(path, lambda m, members, a=member: members.update({m["history"]: a.getvalue()}))
        with pytest.raises(mot.ModelError, match=message):
            mot.load(path)


def test_to_frame():
    place = mot.Marginal([[0, 1], [2, 3]], [1, 3], name="place")
    kind = mot.Marginal(["=1+1", "b"], [1, 3], name="weight")
    frame = mot.maximize(place[0] * (kind == "b")).solve().coupling.to_frame()
    assert frame.sort_values("weight").to_dict("list") == {
        "place[0]": [0, 2],
        "place[1]": [1, 3],
        "weight.1": ["=1+1", "b"],
        "weight": pytest.approx([0.25, 0.75]),
    }
    with pytest.raises(mot.IntractableError, match="implicit"):
        coupling_kinds.product().coupling.to_frame()


def test_csv_keeps_labels_as_text_and_needs_no_pandas(tmp_path, monkeypatch):
    labels = ["=1+1", "+1", "-a", "@b", " =2", "a;=3", 'é,"\n']
    x, y = mot.Marginal(labels, name="=x"), mot.Marginal([-1 / 3], name="y")
    coupling = mot.minimize((x == "+1") * y).solve().coupling
    monkeypatch.setitem(sys.modules, "pandas", None)
    coupling.to_csv(tmp_path / "plan.csv")
    with open(tmp_path / "plan.csv", encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)
    assert header == ["'=x", "y", "weight"]
    assert {row[0] for row in rows} == {*(f"'{label}" for label in labels[:5]), *labels[5:]}
    assert {row[1] for row in rows} == {-1 / 3}
    with pytest.raises(mot.MotlangError, match="pip install pandas"):
        coupling.to_frame()
