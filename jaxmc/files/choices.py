"""The values that the options of files take. The command line reads them without loading NumPy."""

from typing import Literal

Layout = Literal["side-by-side", "stacked", "blocks-first", "blocks-last"]
Meaning = Literal["timestamps", "intervals"]
Stamps = Literal["start", "end"]
Ties = Literal["keep", "merge", "spread"]
Unit = Literal["ns", "us", "ms", "s", "min", "h", "d"]

# Of the files that a solved matrix can be written to.
SUFFIXES = (".npy", ".npz", ".mat", ".csv", ".tsv", ".txt")
