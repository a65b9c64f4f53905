"""The kernels against a plain, slow fit that is written from the definitions."""

import numpy as np
import pytest

from benchmarks.towns import town
from cspm_spark.engines.census import Loading
from cspm_spark.engines.engine import GraphEngine
from cspm_spark.engines.placement import Placement
from cspm_spark.inputs.opening import open_graph
from cspm_spark.mixing.effects import Mixer
from cspm_spark.mixing.evidence import RIDGE
from cspm_spark.mixing.swaps import swaps_of


def count(term, source, target, directed):
    """What a row of the mixing table counts in a link between two sets of values."""
    if term["attribute"] is None:
        one, other = term["value"], term["other"]
        back = not directed and one != other and other in source and one in target
        return (one in source and other in target) + back
    mine, theirs = (
        [value.partition("=")[2] for value in end if value.startswith(term["attribute"] + "=")]
        for end in (source, target)
    )
    if term["kind"] == "same":
        return sum(a == b for a in mine for b in theirs)
    return sum(4 - np.clip(abs(int(a) - int(b)), 1, 4) for a in mine for b in theirs)


def logistic(design, offset):
    """Every row is a success."""
    coefficients = np.zeros(design.shape[1])
    for _ in range(15):
        chance = 1 / (1 + np.exp(-design @ coefficients - offset))
        slope = design.T @ (1 - chance) - RIDGE * coefficients
        curve = (design.T * (chance * (1 - chance))) @ design + RIDGE * np.eye(len(slope))
        step = np.linalg.solve(curve, slope)
        coefficients += step / max(1, abs(step).max())
    return coefficients


@pytest.mark.parametrize("directed", [False, True])
def test_the_odds_are_those_of_a_plain_regression_on_the_swaps(directed):
    forces = {("same", "district"): 6, ("near", "age"): 2, ("attract", "job=j0", "sport=s2"): 30}
    graph = open_graph(*town(1, 500, 6, forces, directed), directed, "local", None, None).graph()
    with GraphEngine(graph, Loading(1, Placement(), tallies=True, sample=True)) as engine:
        mixer = Mixer(graph, engine)
        effects, sample = mixer.find(), engine.sample(0)
    assert {effect.kind for effect in effects} == {"same", "near", "attract"}
    swaps = swaps_of(sample, sample.vertices.held, directed)
    held = [{mixer.values[value] for value in row} for row in swaps.held.as_tuples()]
    terms, rows = [effect._asdict() for effect in effects], []
    for swap in np.flatnonzero(~swaps.void):
        one, later = divmod(swap, swaps.partners)
        u, x, v, y = (held[end[arc]] for end in swaps[1:3] for arc in (one, one + later + 1))
        links = (1, u, v), (1, x, y), (-1, u, y), (-1, x, v)
        rows.append([sum(s * count(t, a, b, directed) for s, a, b in links) for t in terms])
    expected = np.exp(logistic(np.array(rows, float), swaps.offset[~swaps.void]))
    assert [effect.odds for effect in effects] == pytest.approx(expected, rel=1e-3)
