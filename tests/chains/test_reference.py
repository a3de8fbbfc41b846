import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmc import GIM1Chain, MG1Chain

CHAINS = json.loads((Path(__file__).parents[1] / "reference/chains.json").read_text())["chains"]


@jax.jit
def measures(law):
    moments = law.moment([1, 2, 3])
    return {"pi0": law.pi0, "pmf": law.pmf(np.arange(12)), "moments": moments, "sf_20": law.sf(20)}


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("case", CHAINS, ids=lambda case: case["name"])
def test_reference_chain_and_its_continuous_twin(case, continuous):
    A, B0, B, C = (np.array(case[name]) for name in ("A", "B0", "B", "C"))
    if continuous:
        A[1] -= np.eye(A.shape[1])
        A, B0, B, C = (7.5 * x for x in (A, B0 - np.eye(len(B0)), B, C))
    kind = MG1Chain if case["kind"] == "mg1" else GIM1Chain
    for name, value in measures(kind(A, B0, B, C, continuous=continuous).stationary()).items():
        assert_allclose(value, case[name], rtol=1e-9, err_msg=name)
