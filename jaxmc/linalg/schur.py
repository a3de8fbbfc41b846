"""The exact solver of sum_j B_j X C^j = E, by the Schur form of C.

With C = U T U* and Y = X U, column k of the equation is

    B(t_kk) y_k = (E U)_k - sum_j B_j sum_(l < k) y_l (T^j)_lk.

The method is that of Perez, Telek and Van Houdt, Stochastic Models 28 (2012). For square X it
takes O(m^4) time and O(m^3) memory.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Complex, Float

from jaxmc.core.pytree import Pytree
from jaxmc.linalg.inverse import inverse, pivoted_inverse

# The factors are one p x p complex matrix for each column of X: 2 GiB of them at this limit.
_MOST_ENTRIES = 2**27


class Schur(Pytree):
    """The factored equation."""

    coefficients: Float[Array, "n p p"]
    basis: Complex[Array, "q q"]
    powers: Complex[Array, "n q q"]
    inverses: Complex[Array, "q p p"]

    @staticmethod
    def factor(b: Float[Array, "n p p"], c: Float[Array, "q q"], pivot: bool = True) -> "Schur":
        """Invert every B(t_kk) in one batch. Diagonally dominant ones need no `pivot`."""
        if len(c) * b[0].size > _MOST_ENTRIES:
            raise ValueError(
                f"the Schur step would store {len(c)} complex matrices of order {b.shape[1]}, "
                f'past its limit of {_MOST_ENTRIES} entries; use step="interpolation"'
            )
        # LAPACK spends its whole iteration budget on a NaN, which would stall a batch.
        c = jnp.where(jnp.isfinite(c), c, 0)
        triangle, basis = _schur(_cpu_only.bind(c + 0j))
        eye = jnp.eye(len(c), dtype=triangle.dtype)
        _, powers = lax.scan(lambda power, _: (power @ triangle, power), eye, length=len(b))
        scalars = jnp.diagonal(powers, axis1=1, axis2=2).T
        invert = pivoted_inverse if pivot else inverse
        return Schur(b, basis, powers, invert(jnp.tensordot(scalars, b, 1)))

    def solve(self, e: Float[Array, "p q"]) -> Float[Array, "p q"]:
        """The X with sum_j B_j X C^j = E."""
        rotated = e @ self.basis

        def substitute(k: Array, y: Array) -> Array:
            # Columns k and later of y are still 0, so whole products give the sums over l < k.
            known = self.powers[:, :, k] @ y.T
            parts = jnp.einsum(
                "jab,cjb->ca", self.coefficients, jnp.stack([known.real, known.imag])
            )
            return y.at[:, k].set(self.inverses[k] @ (rotated[:, k] - lax.complex(*parts)))

        y = lax.fori_loop(0, e.shape[1], substitute, jnp.zeros_like(rotated))
        return (y @ self.basis.conj().T).real


@jax.custom_batching.sequential_vmap
def _schur(c: Array) -> tuple[Array, Array]:
    """One matrix at a time, because batched LAPACK calls can deadlock."""
    triangle, basis = lax.linalg.schur(c)
    return triangle, basis


def _refuse(*_: object) -> None:
    raise ValueError(
        'step="schur" runs on the CPU only, since JAX has no Schur decomposition elsewhere; '
        'use the default step="interpolation"'
    )


# The platform is known only when a program is lowered, so the refusal is a lowering rule.
_cpu_only = Primitive("jaxmc_cpu_only")
_cpu_only.def_impl(lambda x: x)
_cpu_only.def_abstract_eval(lambda x: x)
batching.defvectorized(_cpu_only)
mlir.register_lowering(_cpu_only, _refuse)  # type: ignore[arg-type]
mlir.register_lowering(_cpu_only, lambda _, x: [x], platform="cpu")
