"""Workbooks, data frames, typed columns and streams."""

import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest

from jaxmc import read_blocks, read_log, read_trace
from jaxmc.files.forecast import read_forecast
from tests.files.test_formats import CSV, FRAME, TIMES, TOOK, check

pytestmark = pytest.mark.filterwarnings("error")
ROWS = [("time", "took"), *zip(TIMES.to_pydatetime(), TOOK, strict=True)]
DURATIONS = pd.to_timedelta(TOOK, "s")


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def edited(data, pattern, text):
    """A workbook whose sheets have been changed as no spreadsheet would."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(file, "w", 8) as new:
        for name in old.namelist():
            content = old.read(name)
            new.writestr(name, re.sub(pattern, text, content) if "sheets/" in name else content)
    return file.getvalue()


WORKBOOKS = {
    "plain": workbook(log=ROWS),
    "a cover, a title and totals": workbook(
        cover=[["Exported", datetime.date(2025, 1, 2)]],
        log=[["Calls"], [], *([None, *row] for row in ROWS), [None, "Total", 37]],
    ),
    "date, time and duration": workbook(
        log=[
            ("date", "time", "took"),
            *zip(TIMES.date, TIMES.time, DURATIONS.to_pytimedelta(), strict=True),
        ]
    ),
    "odd text": workbook(
        log=[(text, *row) for text, row in zip(["#", "#1", 'a\t"b\nc', "{"], ROWS, strict=True)]
    ),
    "a wrong dimension": edited(workbook(log=ROWS), rb'ref="A1:B4"', b'ref="A1:A1"'),
}


@pytest.mark.parametrize("name", WORKBOOKS)
def test_a_workbook_gives_the_same_log(saved, name):
    check(read_log(saved(WORKBOOKS[name]), "took", service_unit="s"))


def test_every_reader_takes_a_workbook(saved):
    blocks = read_blocks(saved(workbook(A=[[0.125, 1e-20, 0.875]])), decimal=",")
    assert blocks.ravel().tolist() == [0.125, 1e-20, 0.875]
    rows = [("start", "calls"), (datetime.time(8), 12), (datetime.time(8, 30), 20.5)]
    forecast = read_forecast(saved(workbook(day=rows)))
    assert (forecast.interval, forecast.calls.tolist()) == (1800, [12, 20.5])


def test_of_several_sheets_the_first_is_read_with_a_warning(saved):
    path = saved(workbook(May=ROWS, June=[["time"], [1], [8]]))
    with pytest.warns(UserWarning, match="'May' was read, and not 'June'; pass sheet="):
        assert read_trace(path).tolist() == [3, 60]
    assert read_trace(path, sheet="june").tolist() == [7]
    with pytest.raises(ValueError, match="no sheet 'July'; the sheets are: 'May', 'June'"):
        read_trace(path, sheet="July")


@pytest.mark.parametrize(
    ("data", "limits", "message"),
    [
        (workbook(log=[*ROWS, ("soon", 1)]), {}, "line 5: .*'soon'"),
        (workbook(log=[]), {}, "empty"),
        (workbook(log=ROWS)[:-40], {}, "cannot read this workbook"),
        (edited(workbook(log=ROWS), rb"</row>", b""), {}, "cannot read this workbook"),
        (workbook(log=ROWS * 300), {"disk.MAX_BYTES": 50_000}, "larger than the limit"),
        (workbook(log=ROWS), {"logs.reader.MAX_LINES": 3}, "more rows than the limit"),
        (workbook(log=ROWS, empty=[]), {"logs.reader.MAX_LINES": 3}, "more rows than the limit"),
        (
            edited(workbook(log=ROWS), rb'r="4"', b'r="4000000000"'),
            {"logs.reader.MAX_LINES": 9},
            "more rows",
        ),
        (
            edited(workbook(log=ROWS), rb'r="B', b'r="XFD'),
            {"workbook.MAX_CELLS": 10**4},
            "more cells",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_and_large_workbooks_are_refused(saved, monkeypatch, data, limits, message):
    for name, value in limits.items():
        monkeypatch.setattr(f"jaxmc.files.{name}", value)
    with pytest.raises(ValueError, match=message):
        read_trace(saved(data))


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.astype(str),
        FRAME.astype(object),
        FRAME.set_index("time"),
        FRAME.set_index("time").rename_axis(None).took,
        FRAME.set_axis([7, 3, 5]),
        FRAME.convert_dtypes(dtype_backend="pyarrow"),
        FRAME.assign(took=DURATIONS).convert_dtypes(dtype_backend="pyarrow"),
        FRAME.assign(time=TIMES.tz_localize("Asia/Tokyo"), took=DURATIONS),
        FRAME.assign(took=pd.Categorical(TOOK), read=[[1], {}, None], name=b"\xff"),
        FRAME.set_axis(pd.MultiIndex.from_tuples([("time", ""), ("http", "took")]), axis=1),
    ],
)
def test_a_data_frame_gives_the_same_log_and_is_left_as_it_was(frame):
    before = frame.copy()
    check(read_log(frame, "took", service_unit="s"))
    assert frame.equals(before)


def test_a_data_frame_keeps_every_digit_and_its_faults_name_the_row(monkeypatch):
    assert read_trace(pd.Series(TIMES[0] + pd.to_timedelta([1, 4], "ns"))).tolist() == [3e-9]
    assert read_trace(pd.DataFrame([[0.1 + 0.2], [1e-9]]), kind="intervals")[0] == 0.1 + 0.2
    with pytest.raises(ValueError, match=r"the DataFrame: row 1: .*empty cell"):
        read_trace(FRAME.assign(time=[TIMES[0], pd.NaT, TIMES[2]]))
    monkeypatch.setattr("jaxmc.files.logs.reader.MAX_LINES", 2)
    with pytest.raises(ValueError, match="more rows than the limit"):
        read_trace(FRAME)


@pytest.mark.parametrize("heading", ["time", "offset"])
@pytest.mark.parametrize("store", [pd.DataFrame.to_parquet, pd.DataFrame.to_csv])
def test_durations_as_arrivals(saved, heading, store):
    frame = pd.DataFrame(
        {heading: pd.to_timedelta([100, 300, 9 * 10**7], "ms"), "took_s": [9, 1, 5]}
    )
    assert read_log(saved(store(frame, index=False)), "took_s").times.tolist() == [0, 0.2, 89999.9]


def test_a_decimal_comma_in_text_leaves_stored_numbers_alone():
    frame = pd.DataFrame({"time": [1.125, 2.375], "took": ["0,5", "1.200"]})
    log = read_log(frame, "took", decimal=",")
    assert (log.intervals.tolist(), log.service_times.tolist()) == ([1.25], [0.5, 1200])


def test_durations_keep_their_nanoseconds():
    assert read_trace(pd.Series(pd.to_timedelta([1, 4, 9], "ns"))).tolist() == [3e-9, 5e-9]


@pytest.mark.parametrize(
    "unused",
    [
        pyarrow.array([datetime.date.max] * 3),
        pyarrow.array([datetime.datetime.max] * 3),
        pyarrow.array([datetime.datetime.max] * 3, pyarrow.timestamp("us", "Asia/Tokyo")),
        pyarrow.array([0, 0, 2**31 - 1], pyarrow.date32()),
        pyarrow.array([2**62] * 3, pyarrow.timestamp("ms", "Nowhere/Land")),
        pyarrow.array([2**62] * 3, pyarrow.duration("s")),
        pyarrow.array([1, 2, 3], pyarrow.time64("ns")),
    ],
    ids=lambda array: str(array.type),
)
def test_an_unused_column_never_causes_a_failure(saved, unused):
    table, file = pyarrow.table({"until": unused, "time": TIMES, "took": TOOK}), io.BytesIO()
    pyarrow.parquet.write_table(table, file)
    check(read_log(saved(file.getvalue()), "took", service_unit="s"))


def test_the_year_9999_is_not_taken_for_the_arrivals():
    frame = pd.DataFrame({"until": "9999-12-31 23:59:59", "when": TIMES})
    assert read_trace(frame).tolist() == [3, 60]


@pytest.mark.parametrize("data", [CSV, FRAME.to_parquet(), WORKBOOKS["plain"]], ids=range(3))
def test_a_stream_is_read_like_a_file(data):
    check(read_log(io.BytesIO(data), "took", service_unit="s"))


def test_a_stream_without_end_is_refused(monkeypatch):
    class Endless(io.RawIOBase):
        def read(self, size):
            return b"1\n" * 100

    monkeypatch.setattr("jaxmc.files.disk.MAX_BYTES", 50_000)
    with pytest.raises(ValueError, match="larger than the limit"):
        read_trace(Endless())
    with pytest.raises(ValueError, match="expected the path of a file"):
        read_trace(np.arange(3))
