"""Model files against the full LP of the same cost written in plain Python."""

import itertools
import math
import time

import numpy as np
import pytest
import scipy.stats

import motlang as mot
from motlang.files.distributions import NAMES
from reference import full_lp, tensor

TRIO = """
[variables]
x = [
    { values = [0, 1, 3], weights = [2, 1, 1] },
    { values = [-1, 2], weights = [0.3, 0.7] },
    { values = [0.5, 1, 4] },
]
[data]
w = [1, 2, 3]
m = [[1, 5], [2, 0], [7, 3]]
half = 0.5
[graphs]
path = [[0, 1], [1, 2]]
"""
M = {0: {-1: 1, 2: 5}, 1: {-1: 2, 2: 0}, 3: {-1: 7, 2: 3}}
FORMULAS = {
    "sum(x) >= 4": lambda a, b, c: a + b + c >= 4,
    "sum(x[0], x[1:]) ** 2": lambda a, b, c: (a + b + c) ** 2,
    "prod(x) - max(x[0], x[-1]) / 3 + min(x)": lambda a, b, c: (
        a * b * c - max(a, c) / 3 + min(a, b, c)
    ),
    "sum((b - a) ** 2 for a, b in zip(x, x[1:]))": lambda a, b, c: (b - a) ** 2 + (c - b) ** 2,
    "sum(x[i] * x[j] for i in range(len(x)) for j in range(3) if i < j)": (
        lambda a, b, c: a * b + a * c + b * c
    ),
    "prod(i + v for i, v in enumerate(x))": lambda a, b, c: a * (1 + b) * (2 + c),
    "pairwise(lambda a, b: abs(a - b), x)": lambda a, b, c: abs(a - b) + abs(a - c) + abs(b - c),
    "pairwise(sqdist, x, path)": lambda a, b, c: (a - b) ** 2 + (b - c) ** 2,
    "pairwise(dist, x, edges=[(0, 2)]) * x[1]": lambda a, b, c: abs(a - c) * b,
    "sum(x[a] * x[b] for a, b in edges(path))": lambda a, b, c: a * b + b * c,
    "np.exp(-half * x[0] * x[1]) * sqrt(x[2]) * np.pi": (
        lambda a, b, c: math.exp(-a * b / 2) * c**0.5 * math.pi
    ),
    "(x @ (w / sum(w))) ** 2": lambda a, b, c: ((a + 2 * b + 3 * c) / 6) ** 2,
    "table(m, x[0], x[1]) * x[2] + m[2, 0]": lambda a, b, c: M[a][b] * c + 7,
    "x[2] if 0 < x[0] <= x[1] or not x[2] > 1 else -1": (
        lambda a, b, c: c if 0 < a <= b or not c > 1 else -1
    ),
    "where((x[0] > 0) ^ (x[1] > 0), x[2] % 3, x[2] // 2)": (
        lambda a, b, c: c % 3 if (a > 0) != (b > 0) else c // 2
    ),
    "\n  x[0] × x[1]  # a comment\n  − x[2]\xa0* x[0] ≥ 1": lambda a, b, c: a * b - c * a >= 1,
    "low_rank([[[0, 1, 3]], [[-1, 2]], [[0.5, 1, 4]]], x)": lambda a, b, c: a * b * c,
    "sparse({(2, 1, 0): -5}, x)": lambda a, b, c: -5 * ((a, b, c) == (3, 2, 0.5)),
    "barycenter_cost(x)": lambda a, b, c: np.var([a, b, c]),
}
HOSTILE = {
    "__import__('os').system('true')": "only the language's functions",
    "x.__class__": "attribute '__class__' is not allowed",
    "x[0].values": "not allowed",
    "open('m.toml')": "unknown function 'open'",
    "np.load('m.npy')": "unknown function 'load'",
    "(lambda: 1)()": "only the language's functions",
    "(y := x[0])": "NamedExpr is not allowed",
    "f'{x}'": "JoinedStr is not allowed",
    "x[0] << 3": "LShift is not allowed",
    "x[0] + 1j": "not allowed",
    "x[0] + 9 ** 9 ** 9": "past the limit of 1000",
    "x[0] ** 1000000": "past the limit of 1000",
    "x[0] + 10 ** 400": "not a finite number",
    "x[0] + 1 / 0": "not a finite number",
    "x[0] == 'a' * 10 ** 12": "takes numbers",
    "sum(x[0] for i in range(10 ** 12))": "longer than the limit",
    "sum(x[0] for i in range(2000) for j in range(2000))": "2,000,000 steps",
    "pairwise(sqdist, [x[0] for i in range(5000)])": "2,000,000 steps",
    "sum(x[0] * i for i in range(500000))": "2,000,000 steps",
    "max(x[0] + range(300000))": "2,000,000 steps",
    "-" * 500 + "x[0]": "nested over 100 deep",
    "(" * 500 + "x[0]" + ")" * 500: "nested over 100 deep",
    "x[0] + " * 20_000 + "1": "the limit is 100,000",
    "x[0] ^ 2": r"write \*\* for a power",
    "x[0] + ": "cannot read",
    "x[0]] + [x[1]": "not one formula",
    "x[3]": "out of range",
    "x[0.5]": "whole number",
    "x[0] + haf": "unknown name 'haf'; did you mean 'half'",
    "maximun(x)": "did you mean 'maximum'",
    "x": "must be a number",
    "3": "involves no variable",
    "E(x[0])": "belongs in subject_to",
    "pairwise(x)": r"zip\(x, x\[1:\]\)",
}
HEAD = 'format = 1\nminimize = "x"\n'
MALFORMED = {
    "unknown key 'maximise'; did you mean 'maximize'": 'format = 1\nmaximise = "x"',
    "format is missing": 'minimize = "x"',
    "format 2 is newer": "format = 2\nnovelty = 1",
    "format must be the number 1": "format = true",
    "minimize and maximize cannot both": HEAD + 'maximize = "x"',
    "minimize must be text": "format = 1\nminimize = 3",
    "not valid TOML.*line 3": HEAD + "x = = 1",
    r"\[variables\] is missing": HEAD,
    r"subject_to is inside \[variables\]": HEAD + '[variables]\nsubject_to = ["E(x) <= 1"]',
    "solver: unknown key 'time-limit'; did you mean 'time_limit'": HEAD + "solver.time-limit = 1",
    "solver: unknown method 'fast'": HEAD + 'solver.method = "fast"',
    "solver: rtol must not be negative": HEAD + "solver.rtol = -1",
    "reg needs an entropic method": HEAD + "solver.reg = 1",
    r"subject_to\[0\]: 'x < 1' is not a constraint": (
        HEAD + 'subject_to = ["x < 1"]\nvariables.x.bernoulli = 0.5'
    ),
    r"law\(x\).*2,000,000 steps": (
        HEAD.replace('"x"', '"law(x) <= 1"') + "variables.x = { bernoulli = 0.5, count = 40 }"
    ),
    "compares with one label": HEAD.replace('"x"', '"x == [1, 2]"') + "variables.x.labels = [1]",
    "cannot name 'my loss'": HEAD + '[variables]\n"my loss" = { values = [1] }',
    "'x' is declared twice": HEAD + "data.x = 1\nvariables.x.values = [1]",
    "listed twice; set directed": HEAD + "graphs.g = [[1, 2], [2, 1]]",
    "over 50 parts": HEAD + "a." * 100_000 + "a = 1",
    "nested too deeply": HEAD + "a = " + "[" * 5000,
    "line 3: the encoding is not UTF-8": (HEAD + "# Zürich").encode("cp1252"),
}
BAD_VARIABLES = {
    "unknown key 'wieghts'; did you mean 'weights'": "values = [1], wieghts = [1]",
    "weights of x have shape": "values = [1, 2], weights = [1]",
    "mixes numbers with the text '2'": 'values = [1, "2"]',
    "limit of 100,000": "values = [1], count = 1000000000",
    "30,000,000 atoms": 'distribution = "norm", atoms = 1000, count = 100000',
    "limit of 1,000,000": 'distribution = "norm", atoms = 100000000000',
    "did you mean 'lognorm'": 'distribution = "lognormal", atoms = 3',
    "gamma needs a": 'distribution = "gamma", atoms = 3',
    "no finite quantiles": 'distribution = "norm", atoms = 3, parameters = { scale = -1 }',
    "weights has no meaning with bernoulli": "bernoulli = 0.5, weights = [1, 1]",
    "by has no meaning without file": 'values = [1], by = "a"',
    "cannot read .*absent.csv": 'file = "absent.csv", values = "a"',
    "unknown graph 'g'": 'bernoulli = 0.5, edges = "g"',
}


@pytest.fixture
def read(tmp_path):
    def read(text, **tables):
        for name, content in tables.items():
            (tmp_path / f"{name}.csv").write_text(content, encoding="utf-8")
        (tmp_path / "m.toml").write_bytes(text.encode() if isinstance(text, str) else text)
        return mot.read_model(tmp_path / "m.toml")

    return read


def trio(formula, more=""):
    return f"format = 1\nminimize = '''{formula} '''\n{more}\n{TRIO}"


@pytest.mark.parametrize("formula", FORMULAS)
def test_formulas_mean_what_python_means(read, formula):
    problem = read(trio(formula))
    expected = full_lp(tensor(FORMULAS[formula], problem.variables), problem.variables)
    assert problem.solve().value == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("formula", HOSTILE, ids=lambda formula: formula[:30])
def test_bad_formulas_are_refused_at_once(read, formula):
    began = time.process_time()
    with pytest.raises(mot.ModelError, match=rf"m\.toml: minimize: .*{HOSTILE[formula]}"):
        read(trio(formula))
    assert time.process_time() - began < 1


@pytest.mark.parametrize("message", MALFORMED)
def test_bad_files_name_the_key(read, message):
    with pytest.raises(mot.ModelError, match=rf"m\.toml.*{message}"):
        read(MALFORMED[message])


@pytest.mark.parametrize("message", BAD_VARIABLES)
def test_bad_variables_name_the_key(read, message):
    with pytest.raises(mot.ModelError, match=rf"m\.toml: variables\.x: .*{message}"):
        read(f"{HEAD}variables.x = {{ {BAD_VARIABLES[message]} }}")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_model_files_from_windows(read, encoding):
    text = 'format = 1\r\nminimize = "größe"\r\nvariables."größe".values = [1, 2]\r\n'
    assert read(text.encode(encoding)).solve().value == 1.5


def test_a_long_flat_sum_is_not_nesting(read):
    assert read(trio(" + ".join(["x[0]"] * 2000))).solve().value == pytest.approx(2000)


def test_constraints(read):
    written = '["E(x[0] * x[2]) <= 2 * E(x[0])", "[always(x[0] + v < 7) for v in x[1:]]"]'
    problem = read(trio("-prod(x)", f"subject_to = {written}"))
    variables = problem.variables
    costs = tensor(lambda a, b, c: -a * b * c if a + c < 7 else np.inf, variables)
    row = tensor(lambda a, b, c: a * c - 2 * a, variables)
    assert len(problem.constraints) == 3
    assert problem.solve().value == pytest.approx(full_lp(costs, variables, upper=[(row, 0)]))


def test_martingales_joints_and_free_variables(read):
    problem = read("""
        format = 1
        maximize = "abs(b - a) + hub"
        subject_to = ["martingale(a, b)", "law(hub) <= 0.75", "joint([a, c], [[1, 0], [0, 1]])"]
        [variables]
        a.values = [-1, 1]
        b = { values = [-2, 2] }
        c.labels = ["low", "high"]
        hub = { values = [0, 4], free = true }
    """)
    solution = problem.solve()
    assert solution.value == pytest.approx(1.5 + 3)
    assert solution.coupling.marginal("a", "c") == pytest.approx(np.eye(2) / 2)


def test_families_from_tables(read):
    problem = read(
        """
        format = 1
        minimize = "sum(wide, seen, same) + long['south'] * long[0] + place[1] + (kind == 'b')"
        [variables]
        wide = { file = "wide.csv", columns = "all", weights = "p" }
        long = { file = "long.csv", by = "region", values = "loss", weights = "p" }
        seen = { file = "long.csv", samples = "loss" }
        place = { file = "wide.csv", values = ["a", "b"] }
        same = { bernoulli = 0.25, count = 2 }
        kind = { values = ["a", "b"] }
        """,
        wide="Two lines\na,p,b\n1,1,10\n2,3,20\n",
        long="region,loss,p\nnorth,5,1\nsouth,5,1\nnorth,7,4\n",
    )
    assert {v.name: (v.values.tolist(), v.weights.tolist()) for v in problem.variables} == {
        "wide[a]": ([1, 2], [0.25, 0.75]),
        "wide[b]": ([10, 20], [0.25, 0.75]),
        "long[north]": ([5, 7], [0.2, 0.8]),
        "long[south]": ([5], [1]),
        "seen": ([5, 7], [2 / 3, 1 / 3]),
        "place": ([[1, 10], [2, 20]], [0.5, 0.5]),
        "same[0]": ([0, 1], [0.75, 0.25]),
        "same[1]": ([0, 1], [0.75, 0.25]),
        "kind": (["a", "b"], [0.5, 0.5]),
    }


def test_distributions(read):
    law = 'distribution = "lognorm", parameters = { s = 0.5, scale = 10 }, atoms = 4'
    (x,) = read(f"{HEAD}variables.x = {{ {law} }}").variables
    assert scipy.stats.norm.cdf(np.log(x.values / 10) / 0.5) == pytest.approx(
        [1 / 8, 3 / 8, 5 / 8, 7 / 8]
    )
    assert all(hasattr(getattr(scipy.stats, name), "ppf") for name in NAMES)


def test_reliability_from_an_edge_list(read):
    problem = read(
        """
        format = 1
        minimize = "connected(net, up, terminals=['s', 't'])"
        graphs.net = { file = "links.csv", source = "from", target = "to" }
        variables.up = { file = "links.csv", by = ["from", "to"], bernoulli = "works" }
        """,
        links="from,to,works\ns,m,90%\nt,m,80%\ns,t,50%\n",
    )
    costs = tensor(lambda a, b, c: (a and b) or c, problem.variables)
    assert problem.solve().value == pytest.approx(full_lp(costs, problem.variables))


def test_families_on_a_graph(read):
    problem = read("""
        format = 1
        maximize = "longest_path(g, days) + pairwise(lambda a, b: -a * b, spin, g)"
        graphs.g = { edges = [[1, 2], [2, 3], [1, 3]], directed = true }
        variables.days = { edges = "g", values = [1, 4] }
        variables.spin = { nodes = "g", values = [-1, 1] }
    """)

    def cost(a, b, c, *spins):
        return max(a + b, c) - sum(s * t for s, t in itertools.combinations(spins, 2))

    expected = full_lp(tensor(cost, problem.variables), problem.variables, maximize=True)
    assert problem.solve().value == pytest.approx(expected)


def test_solver_options_are_defaults(read):
    problem = read(trio("prod(x)", 'solver = { method = "sinkhorn", reg = 0.5 }'))
    direct = mot.minimize(problem.cost).solve(mot.Sinkhorn(reg=0.5))
    assert problem.explain().method == "sinkhorn"
    assert problem.solve().regularized_value == pytest.approx(direct.regularized_value)
    assert problem.solve("colgen").method == "colgen"
