"""How a result shows itself: a title and a few named values, as text or as a table."""

import html
from typing import Any, cast

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool

from jaxmc.core.pytree import Pytree
from jaxmc.core.status import Status, holds_numbers


class Summary(Pytree):
    """A result with a `status`, which prints as its `_title` and its `_rows`."""

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the solve succeeded."""
        return cast(Any, self).status.ok

    def __repr__(self) -> str:
        return "\n".join([self._title(), *(f"  {name:<18}{text}" for name, text in self._table())])

    def _repr_html_(self) -> str:
        cells = "".join(
            f'<tr><th style="text-align: left">{name}</th><td>{html.escape(text)}</td></tr>'
            for name, text in self._table()
        )
        return f"<table><caption>{html.escape(self._title())}</caption>{cells}</table>"

    def _title(self) -> str:
        raise NotImplementedError

    def _rows(self) -> dict[str, Any]:
        """Each is a text, or numbers to `show`."""
        raise NotImplementedError

    def _table(self) -> list[tuple[str, str]]:
        codes = cast(Any, self).status.code
        if not holds_numbers(self):
            return [("status", repr(codes))]
        rows, codes = self._rows(), np.asarray(codes)
        if len(failed := codes[codes != 0]) > 0:
            share = f"{len(failed)} of {codes.size} failed. " if codes.ndim else ""
            rows["status"] = f"{share}{Status(failed[0])}"
        return [(name, x if isinstance(x, str) else show(x)) for name, x in rows.items()]


def show(value: ArrayLike, *, digits: int = 6) -> str:
    """A number, or a short view of a batch of them."""
    style: Any = {"float_kind": f"{{:.{digits}g}}".format}
    return " ".join(np.array2string(np.asarray(value), threshold=6, formatter=style).split())
