"""Execute the notebooks, and fail if a cell does. With --refresh, store the new outputs."""

import argparse
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parent
# Outputs stay in the repository's history for ever.
MOST_BYTES = 300_000
# No cell needs more than a minute on two cores.
CELL_SECONDS = 600
# Notebooks spend their time compiling, which keeps about one core busy.
AT_ONCE = 2


def execute(path: Path) -> str:
    """The notebook with new outputs, less whatever belongs to this run or this machine."""
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(
        notebook,
        timeout=CELL_SECONDS,
        record_timing=False,
        coalesce_streams=True,
        extra_arguments=["--IPKernelApp.log_level=ERROR"],
    )
    client.execute(cwd=str(path.parent))
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    return nbformat.writes(notebook) + "\n"


def run(path: Path, refresh: bool) -> None:
    """Execute one notebook, and check that its outputs are fit to commit."""
    start = time.perf_counter()
    text = execute(path)
    if len(text) > MOST_BYTES:
        sys.exit(f"{path.name} has {len(text):,} bytes, past the limit of {MOST_BYTES:,}")
    for folder in (FOLDER.parent, Path.home(), Path(sys.prefix)):
        if folder != folder.parent and f"{folder}/" in text:
            sys.exit(f"an output of {path.name} shows the local path {folder}")
    if refresh:
        path.write_text(text, encoding="utf-8")
    print(f"{path.name}: {time.perf_counter() - start:.0f} s, {len(text) // 1000} kB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="default: all of them")
    parser.add_argument("--refresh", action="store_true", help="store the outputs")
    options = parser.parse_args()
    paths = options.notebooks or sorted(FOLDER.glob("*.ipynb"))
    # Stored outputs include timings, which a neighbour would disturb.
    with ProcessPoolExecutor(1 if options.refresh else AT_ONCE) as pool:
        list(pool.map(run, paths, [options.refresh] * len(paths)))


if __name__ == "__main__":
    main()
