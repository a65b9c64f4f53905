"""The fit against a plain, slow one that is written from the definitions."""

import numpy as np
import pyarrow as pa
import pytest

from benchmarks.shapes import linked
from cspm_spark import mine
from cspm_spark.arrays import newton
from cspm_spark.mixing import selection, swaps

SIZE = 50


def logistic(design):
    """Every row is a success. Gives the coefficients and the deviance."""
    coefficients = np.zeros(design.shape[1])
    for _ in range(15):
        chance = 1 / (1 + np.exp(-design @ coefficients))
        curve = (design.T * (chance * (1 - chance))) @ design
        coefficients += np.linalg.solve(curve, design.T @ (1 - chance))
    return coefficients, 2 * np.logaddexp(0, -design @ coefficients).sum()


def village(directed):
    random = np.random.default_rng(1)
    team, age = random.integers(3, size=SIZE), random.choice([20, 21, 23], SIZE)
    counts = {
        ("same", "team"): team[:, None] == team,
        ("near", "age"): -abs(age[:, None] - age).clip(1),
    }
    log_odds = 2.0 * counts["same", "team"] + counts["near", "age"] + random.normal(0, 0.5, SIZE)
    edges = linked(random, log_odds, 8, directed)
    cells = pa.table({"id": range(SIZE), "team": np.array([*"abc"])[team], "age": age})
    return edges, cells, counts


@pytest.mark.parametrize("directed", [False, True])
def test_odds_and_shares_are_those_of_a_regression_on_all_possible_swaps(directed, monkeypatch):
    monkeypatch.setattr(swaps, "_HELD_OUT", 0)
    edges, cells, counts = village(directed)
    model = mine(edges, cells, directed=directed, code_table=False)
    links = np.eye(SIZE, dtype=bool)
    links[edges["src"], edges["dst"]] = True
    links |= links.T & (not directed)
    source, target = np.nonzero(links & ~np.eye(SIZE, dtype=bool))
    (u, x), (v, y) = (end[np.array(np.triu_indices(len(end), 1))] for end in (source, target))
    possible = ~links[u, y] & ~links[x, v]
    design = np.array([1.0 * c[u, v] + c[x, y] - c[u, y] - c[x, v] for c in counts.values()]).T[
        possible
    ]
    coefficients, deviance = logistic(design)
    odds = {(row["kind"], row["attribute"]): row["odds"] for row in model.mixing().to_pylist()}
    assert odds == pytest.approx(dict(zip(counts, np.exp(coefficients), strict=True)), rel=2e-3)
    saved = 2 * np.log(2) * len(design) - deviance
    lost = {"team": logistic(design[:, 1:])[1], "age": logistic(design[:, :1])[1]}
    shares = {row["attribute"]: row["share"] for row in model.importance().to_pylist()}
    assert shares == pytest.approx({n: (d - deviance) / saved for n, d in lost.items()}, abs=2e-3)
    monkeypatch.undo()
    right = (np.sign(design @ coefficients).mean() + 1) / 2
    stated = mine(edges, cells, directed=directed, code_table=False).manifest["mixing"][
        "swap_accuracy"
    ]
    assert stated == pytest.approx(right, abs=0.015)


@pytest.mark.parametrize(("module", "limit"), [(newton, "_MOST_STEPS"), (selection, "MOST_TERMS")])
def test_a_fit_that_stops_early_says_so(module, limit, monkeypatch, caplog):
    graph = village(False)[:2]
    assert mine(*graph, code_table=False).manifest["mixing"]["converged"]
    monkeypatch.setattr(module, limit, 1)
    model = mine(*graph, code_table=False)
    assert not model.manifest["mixing"]["converged"]
    assert "before it had converged" in caplog.text
    assert "before it had converged" in str(model)
