"""A plain call and a jitted one run different programs, which must give the same answers."""

import chex
import numpy as np

import jaxmc
from tests.equations.examples import chain, minimal


class TestPlainAndJitted(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_g(self):
        solve = self.variant(jaxmc.solve_g)
        for blocks in (chain(0.9), chain(1.2), chain(0.9, "periodic")):
            chex.assert_trees_all_close(solve(blocks).value, minimal(blocks), rtol=0, atol=1e-13)

    @chex.variants(with_jit=True, without_jit=True)
    def test_a_queue(self):
        @self.variant
        def measures(queue):
            result = queue.solve()
            return {"number": result.number.mean(), "late": result.wait.sf(2.0)}

        found = measures(jaxmc.Queue(jaxmc.poisson(1.0), jaxmc.exponential(2.0)))
        chex.assert_trees_all_close(found, {"number": 1.0, "late": np.exp(-2) / 2}, rtol=1e-12)
