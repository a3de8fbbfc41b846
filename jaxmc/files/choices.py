"""The values that the options of files take. The command line reads them without loading NumPy."""

from typing import Literal

Layout = Literal["side-by-side", "stacked", "blocks-first", "blocks-last"]
Meaning = Literal["timestamps", "intervals"]
Ties = Literal["keep", "merge", "spread"]
Unit = Literal["ns", "us", "ms", "s", "min", "h", "d"]

RESULT_SUFFIXES = (".npy", ".npz", ".mat", ".csv", ".tsv", ".txt")
