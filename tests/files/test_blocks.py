import io
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from jaxmc import read_blocks
from jaxmc.files import disk
from jaxmc.files.arrays import write_result
from jaxmc.files.choices import SUFFIXES


def random_blocks(count, m, seed=0):
    blocks = np.random.default_rng(seed).uniform(size=(count, m, m))
    return blocks / blocks.sum((0, 2))[:, None]


A = random_blocks(3, 2)
WIDE, TALL, LAST = np.hstack(A), np.vstack(A), np.moveaxis(A, 0, 2)


def written(save, *args, **options):
    buffer = io.BytesIO()
    save(buffer, *args, **options)
    return buffer.getvalue()


def mat(variables, **options):
    return written(scipy.io.savemat, variables, **options)


def cell(blocks):
    cells = np.empty(len(blocks), object)
    for i, block in enumerate(blocks):
        cells[i] = block
    return cells


def text(matrix, **options):
    return written(np.savetxt, matrix, **options).decode()


FILES = {
    "first.npy": written(np.save, A),
    "last.npy": written(np.save, LAST),
    "wide.npy": written(np.save, WIDE.astype(">f8")),
    "one.npz": written(np.savez_compressed, A),
    "several.npz": written(np.savez, *A),
    "numbered.npz": written(np.savez, A2=A[2], A0=A[0], A1=A[1], B0=A[0], A=A.sum(0)),
    "named.npz": written(np.savez, G=A[0], A=A),
    "wide.mat": mat({"P": WIDE, "rho": 0.5, "note": "text"}),
    "last.mat": mat({"A": LAST}, do_compression=True),
    "first.mat": mat({"A": A}),
    "version4.mat": mat({"A": WIDE}, format="4"),
    "sparse.mat": mat({"A": scipy.sparse.csc_array(WIDE)}),
    "cell.mat": mat({"A": cell([scipy.sparse.csc_array(A[0]), *A[1:]])}),
    "struct.mat": mat({"model": {"A0": A[0], "A1": A[1], "A2": A[2]}}),
    "octave.mat": "# Created by Octave\n# name: A\n# rows: 2\n# columns: 6\n" + text(WIDE),
    "wide.csv": text(WIDE, delimiter=","),
    "tall.txt": text(TALL),
    "labelled.txt": "\n".join(f"A{i} =\n\n{text(block)}" for i, block in enumerate(A)),
    "european.CSV": "Modell 1\n\n" + text(WIDE, delimiter=";").replace(".", ","),
    "excel.txt": text(WIDE, delimiter="\t", newline="\t\r\n").encode("utf-16"),
    "frame.csv": pd.DataFrame(WIDE).to_csv(),
    "labels.csv": pd.DataFrame(WIDE, ["idle", "busy"], list("abcdef")).to_csv(index_label="phase"),
}


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_blocks(saved, name):
    np.testing.assert_array_equal(read_blocks(saved(FILES[name], name)), A, strict=True)


@given(count=st.integers(2, 12), m=st.integers(1, 4), seed=st.integers(0, 99))
def test_layouts_are_told_apart_at_every_size(tmp_path_factory, count, m, seed):
    blocks = random_blocks(count, m, seed)
    path = tmp_path_factory.getbasetemp() / "blocks"
    numbered = written(np.savez, **{f"A{i}": block for i, block in enumerate(blocks)})
    for content in (text(np.hstack(blocks)).encode(), text(np.vstack(blocks)).encode(), numbered):
        path.write_bytes(content)
        np.testing.assert_array_equal(read_blocks(path), blocks)


@pytest.mark.parametrize("continuous", [False, True])
def test_a_cube_is_read_in_the_order_whose_rows_sum_correctly(saved, continuous):
    cube = random_blocks(3, 3)
    cube[1] -= continuous * np.eye(3)
    for array in (cube, np.moveaxis(cube, 0, 2)):
        for content in (written(np.save, array), mat({"A": array})):
            np.testing.assert_array_equal(read_blocks(saved(content)), cube)


def test_a_substochastic_cube_follows_its_format_or_the_option(saved):
    cube = random_blocks(3, 3) / 2
    last = mat({"A": np.moveaxis(cube, 0, 2)})
    np.testing.assert_array_equal(read_blocks(saved(written(np.save, cube))), cube)
    np.testing.assert_array_equal(read_blocks(saved(last)), cube)
    np.testing.assert_array_equal(read_blocks(saved(mat({"A": cube})), layout="blocks-first"), cube)


def test_variables_can_be_named(saved):
    path = saved(mat({"up": A[2], "down": A[0], "local": A[1], "P": WIDE}))
    np.testing.assert_array_equal(read_blocks(path, variable=["down", "local", "up"]), A)
    np.testing.assert_array_equal(read_blocks(path, variable="P"), A)
    with pytest.raises(ValueError, match=r"no array 'Q'.*'up', 'down'"):
        read_blocks(path, variable="Q")
    with pytest.raises(ValueError, match="does not have the layout 'stacked'"):
        read_blocks(path, variable="P", layout="stacked")


def test_scalar_blocks_in_separate_variables(saved):
    blocks = read_blocks(saved(mat({"A0": 0.5, "A1": 0.25, "A2": 0.25})))
    assert blocks.tolist() == [[[0.5]], [[0.25]], [[0.25]]]


HUGE = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
BAD = {
    "which are the blocks": written(np.savez, P=A, Q=A),
    "'Am1', 'A0', 'A1'": mat({"Am1": A[0], "A0": A[1], "A1": A[2]}),
    "'A0', 'A1', 'A3'": mat({"A0": A[0], "A1": A[1], "A3": A[2]}),
    r"block 1 has shape \(3, 3\)": mat({"A": cell([A[0], np.eye(3)])}),
    "complex": written(np.save, A + 0j),
    "holds text": written(np.save, np.array(["a", "b"])),
    r"shape \(2, 5\)": text(WIDE[:, :5]),
    r"shape \(2, 2\)": text(A[0]),
    r"shape \(0, 2, 2\)": written(np.save, A[:0]),
    "ragged: line 2 has 3": "0.1 0.2 0.3 0.4\n0.1 0.2 0.3\n",
    "line 1, entry 2: .*'NaN'": "0.1,NaN,0.3,0.4\n0.1,0.2,0.3,0.4\n",
    "line 2, entry 1: .*empty cell": "0.1,0.2,0.3,0.4\n,0.2,0.3,0.4\n",
    "ragged": "1.0e-03 *\n\n" + text(WIDE),
    r"labelled \[1, 0\]": f"A1\n{text(A[1])}A0\n{text(A[0])}",
    "empty": "",
    "cannot read this NumPy": FILES["first.npy"][:-8],
    "cannot read this zip": FILES["one.npz"][:-30],
    "cannot read this MATLAB": FILES["last.mat"][:-30],
    "-v7": b"MATLAB 7.3 MAT-file".ljust(126) + b"IM",
    "limit of 512 MiB": written(np.lib.format.write_array_header_1_0, HUGE),
    "limit is 33,554,432": mat({"A": scipy.sparse.csc_array((10**5, 3 * 10**5))}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_and_ambiguous_files_name_the_cause(saved, message):
    with pytest.raises(ValueError, match=rf"data\.csv: .*{message}"):
        read_blocks(saved(BAD[message]))


@pytest.mark.parametrize("save", [np.savez_compressed, scipy.io.savemat])
def test_the_size_limit_sees_through_compression(saved, monkeypatch, save):
    zeros = {"A": np.zeros((3, 100, 100))}
    packed = written(save, **zeros) if save is np.savez_compressed else mat(zeros, do_compression=1)
    monkeypatch.setattr(disk, "MAX_BYTES", 10 * len(packed))
    with pytest.raises(ValueError, match="limit"):
        read_blocks(saved(packed))


@pytest.mark.parametrize("separator", [",", " ", "\t"])
def test_the_limit_on_entries_applies_to_text(saved, monkeypatch, separator):
    monkeypatch.setattr("jaxmc.files.blocks.MAX_ENTRIES", 12)
    assert read_blocks(saved(text(WIDE, delimiter=separator))).size == 12
    with pytest.raises(ValueError, match="the limit is 12"):
        read_blocks(saved(text(np.tile(WIDE, 2), delimiter=separator)))


def test_nothing_is_unpickled(saved, tmp_path):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    objects = np.array([Marker()])
    for content in (written(np.save, objects), written(np.savez, objects), pickle.dumps(objects)):
        with pytest.raises(ValueError, match="can run code"):
            read_blocks(saved(content))
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_results_keep_every_digit(tmp_path, suffix):
    path = tmp_path / f"result{suffix}"
    write_result(path, "G", A[0], {"drift": 0.5})
    loaders = {
        ".npy": np.load,
        ".npz": lambda path: np.load(path)["G"],
        ".mat": lambda path: scipy.io.loadmat(path)["G"],
        ".csv": lambda path: np.loadtxt(path, delimiter=","),
    }
    np.testing.assert_array_equal(loaders.get(suffix, np.loadtxt)(path), A[0])
