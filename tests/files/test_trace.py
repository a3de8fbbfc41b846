import datetime
import gzip
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmc import read_trace
from jaxmc.files.logs import reader

TRACES = Path(__file__).parents[3] / "shared" / "traces"
GAPS = [1.25, 0.5, 1200.0]
CLEAN = "time,size\n0.25,10\n1.5,700\n2,64\n1202,30\n"

RESAVINGS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": CLEAN.replace("size", "размер").encode("cp1251"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "pipes": CLEAN.replace(",", " | "),
    "title": "Requests, May 2024\n\n" + CLEAN,
    "title of pairs": "rate=5 seed=1\n" + CLEAN,
    "decoration": "time size\n--- ---\n0.25 10\n1.5 700\n2 64\n1202 30",
    "bytes received": "seconds,received\n0.25,10\n1.5,700\n2,64\n1202,30\n",
    "submitted": "submit_time,end_time\n0.25,10\n1.5,700\n2,764\n1202,1300\n",
    "padded title": "Requests,\n,\n" + CLEAN + ",\n,\n",
    "export details": "Exported,2024-05-01\nRows,4\n" + CLEAN,
    "units": CLEAN.replace("size\n", "size\ns,bytes\n"),
    "blank rows": CLEAN.replace("\n", "\n\n  \n"),
    "totals": CLEAN + "Total,804\n",
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "comments": "# time size\n0.25 10\n# restart, 5\n1.5 700\n2 64\n1202 30",
    "joined exports": "time,size\n0.25,10\n1.5,700\n\ufefftime,size\n2,64\n1202,30\n",
    "no header": "10,0.25\n700,1.5\n64,2.0\n30,1202.0\n",
    "aligned": "   0.25   10 \n   1.50  700 \n   2.00   64 \n1202.00   30 \n",
    "aligned commas": "   0,25   10 \n   1,50  700 \n   2,00   64 \n1202,00   30 \n",
    "quoted lines": '"0.25 10"\n"1.5 700"\n"2 64"\n"1202 30"\n',
    "quoted commas": 'time,size\n"0,25",10\n"1,5",700\n2,64\n"1.202,0",30\n',
    "thousands": 'time\n0.25\n1.5\n2\n"1,202.0"\n',
    "no-break spaces": "Zeit;n\n0,25;1\n1,5;1\n2;1\n1\xa0202;1\n",
    "one column of commas": "0,25\n1,5\n2\n1202\n",
    "comma in the heading": "time, s\n0,25\n1,5\n2,0\n1202,0\n",
    "padded fractions": "0,250\n1,500\n2,000\n1202,000\n",
    "newest first": "1202\n2\n1.5\n0.25\n",
    "row numbers": "1 0.25\n2 1.5\n3 2\n4 1202\n",
    "other times": "id,response_time,arrivalTime\n1,1,0.25\n5,2,1.5\n7,4,2\n9,8,1202\n",
    "free text": 'note,t\n"a, b\n9,9",0.25\nGET 200 12,1.5\n"say ""x""",2\n,1202\n',
    "intervals": "1.25\n0.5\n1200\n",
    "named intervals": "size,Inter-arrival time (s)\n1,1.25\n2,0.5\n5,1200\n",
    "data frame": ",0\n0,1.25\n1,0.5\n2,1200.0\n",
    "summed intervals": "job,gap\na,1.25\nb,0.5\nc,1200\nTotal,1201.75\n",
    "both": "timestamp,interval\n0.25,\n1.5,1.25\n2,0.5\n1202,1200\n",
    "digits in a name": "time,p99\n0.25,1\n1.5,1\n2,1\n1202,1\n",
    "durations beside": "timestamp,took\n0.25,0:01\n1.5,0:02\n2,0:03\n1202,0:09\n",
    "dates beside": "billed,arrival\n"
    + "".join(f"2024-01-02 10:00,{t}\n" for t in (0, 1.25, 1.75, 1201.75)),
    "intervals as times": "gap\n0:00:01.25\n0:00:00.5\n0:20:00\n",
    "times of day": "9:59:59.25\n10:00:00.5\n10:00:01\n10:20:01\n",
}


@pytest.mark.parametrize("name", RESAVINGS)
def test_resavings_give_the_same_intervals(saved, name):
    assert read_trace(saved(RESAVINGS[name])).tolist() == GAPS


MOMENTS = [
    datetime.datetime(2024, 1, 12, 23, 59, 58),
    datetime.datetime(2024, 1, 13, 0, 0, 1),
    datetime.datetime(2024, 2, 1, 12, 0, 1),
]


@pytest.mark.parametrize(
    "row",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ,7",
        "%Y-%m-%d %H:%M:%S,000 INFO 7 requests",
        "%Y-%m-%d,%H:%M:%S,7",
        "7;%d.%m.%Y %H:%M:%S,0",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p\t7",
        "%Y/%m/%d %H:%M:%S CET",
        "%d %b %Y %H:%M:%S 7",
        '"%a, %d %b %Y %H:%M:%S GMT",7',
        '"%B %d, %Y %H:%M:%S",7',
        "%Y%m%d%H%M%S",
        "%Y%m%dT%H%M%SZ",
        'host - - [%d/%b/%Y:%H:%M:%S -0700] "GET /a b" 200 17',
    ],
)
def test_spellings_of_dates(saved, row):
    text = "\n".join(moment.strftime(row) for moment in MOMENTS)
    assert read_trace(saved(text)).tolist() == [3, 19.5 * 86400]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("1700000000.000000001\n1700000000.000000004", {}, [3e-9]),
        ("1700000000000000001\n1700000000000000004", {}, [3]),
        ("2024-01-02 10:00:00.000000001\n2024-01-02 10:00:00.000000004", {}, [3e-9]),
        ("2024-03-31T01:59:59+01:00\n2024-03-31T03:00:01+02:00", {}, [2]),
        ("2024-03-31T05:29:59+0530\n2024-03-30T20:30:01-03:30", {}, [2]),
        ("2024-11-03 01:59:59 EDT\n2024-11-03 01:00:01 EST", {}, [2]),
        ("2024-03-31 01:59:59\n2024-03-31 03:00:01", {"timezone": "Europe/Paris"}, [2]),
        ("2024-10-27 02:58\n2024-10-27 02:59\n2024-10-27 02:01", {"timezone": "CET"}, [60, 120]),
        ("01/02/2024 10:00\n01/02/2024 10:01", {}, [60]),
        ("01/02/2024\n02/02/2024", {"dayfirst": True}, [86400]),
        ("01/02/2024\n02/02/2024", {"dayfirst": False}, [31 * 86400]),
        ("0:00:01.5\n0:01:00", {"kind": "intervals"}, [1.5, 60]),
        ("1\n2\n4", {"kind": "intervals"}, [1, 2, 4]),
        ("t,s\n1,5\n3,7", {}, [2]),
        ("1.5,0.5," * 6, {}, [1.5, 0.5] * 6),
        ("1\n2\n4", {"start": 0}, [1, 1, 2]),
        ("1,5\n2,7", {"decimal": ","}, [1.2]),
        ("1,5\n2,7", {"separator": ",", "column": -1}, [2]),
        ("t;n\n1,500;1\n2,700;1", {"decimal": "."}, [1200]),
        ("a,B \n1,5\n2,7", {"column": "b"}, [2]),
        ("a,время\n1,5\n2,7".encode("cp1251"), {"column": "время", "encoding": "cp1251"}, [2]),
        ("1\n1\n2\n5\n5", {}, [0, 1, 3, 0]),
        ("1\n1\n2\n5\n5", {"ties": "merge"}, [1, 3]),
        ("1\n1\n2\n5\n5", {"ties": "spread"}, [0.5, 0.75, 2.75, 0.5]),
    ],
)
def test_resolution_zones_and_options(saved, text, options, expected):
    assert read_trace(saved(text), **options).tolist() == expected


def test_rows_out_of_order_are_sorted_with_a_warning(saved):
    with pytest.warns(UserWarning, match="1 of 4 rows, first at line 4"):
        assert read_trace(saved("timestamp\n0.25\n2\n1.5\n1202\n")).tolist() == GAPS


def test_two_logs_joined_end_to_end_are_timestamps(saved):
    text = "\n".join(map(str, [*range(0, 200, 2), *range(1, 200, 2)]))
    with pytest.warns(UserWarning, match="sorted"):
        assert read_trace(saved(text)).tolist() == [1] * 199


def test_a_stray_zero_among_timestamps_gets_a_warning(saved):
    with pytest.warns(UserWarning, match="from line 1 to line 2"):
        read_trace(saved("\n".join(map(str, [0, *range(10**9, 10**9 + 20)]))))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("time,size\n", "no numbers or dates"),
        ("time\n1.5\n", "only one row"),
        ("0.00134 1090\n", "only one row"),
        ("2\n2\n2\n", "constant"),
        ("timestamp\n2\n2\n2\n", "constant"),
        ("1.5\n-0.5\n2\n0.1\n", "line 2: '-0.5' is negative"),
        ("-1\n0.5\n2\n", "negative"),
        ("1.5\nNaN\n2\n", "line 2: .* found 'NaN'"),
        ("NaN\n1.5\n2\n", "line 1: .* found 'NaN'"),
        ("gap\n#N/A\n1.5\n2\n", "line 2: .* found '#N/A'"),
        ("gap\nabout 0.5\n1.5\n2\n", "line 2"),
        ("1\n1e999\n", "too large"),
        ("t,n\n,5\n1,6\n2,3\n", "line 2: .* empty cell"),
        ("time,size\n,5\n,9\n,3\n", "line 2: .* empty cell"),
        ("time,size\nnoon,5\nlater,9\n", "line 2: .* found 'noon'"),
        ("when,size\nnoon,5\nlater,9\nnight,2\n", "which column"),
        ("a,b\n1,2\n3,5\n7,9\n", r"which column.* 0 \('a'\), 1 \('b'\)"),
        ("start,end\n2024-01-02 10:00,2024-01-02 10:05\n" * 2, "which column"),
        ("1 700\n2 64\n3 90\n", "which column"),
        ("Packet arrivals\n0.5 700\n1.5 64\n2 900\n4 90\n", "not in order"),
        ("time\n5\n1\n7\n2\n4\n", "kind='timestamps'"),
        ("1700000005\n1700000001\n1700000007\n1700000002\n", "kind='timestamps'"),
        ("1,5\n2,7\n", "decimal mark or a separator"),
        ("t;n\n1,500;1\n2,700;1\n", "group thousands"),
        ("t;n\n950;1\n1.200;1\n", "group thousands"),
        ("t;n\n0.5;1\n0.75;1\n1,5;1\n", "line 4: .* decimal mark '.'"),
        ("time,size\n0,5,10\n1,5,20\n", "names 2 columns"),
        ("n,t\n5,1\n1,200,2\n7,3\n", "line 3 has 3 cells"),
        ('t,n\n1,a\n2,"b\n3,c\n', "line 3: a quotation mark"),
        ("01/02/2024\n02/02/2024\n", "line 2: .*dayfirst=True"),
        ("24/01/13\n24/01/14\n", "may be 2014-01-24 or 2024-01-14"),
        ("13/01/2024\n01/14/2024\n", "line 2: expected a date"),
        ("2024-02-28\n2024-02-30\n", "line 2: expected a date"),
        ("2024-02-28\n0001-01-01\n", "line 2: expected a date"),
        ("2024-02-28 10:00\n2024-02-28 31:00\n", "line 2: expected a time of day"),
        ("2024-01-02 10:00Z\n2024-01-02 11:00\n", "only one has a time zone"),
        ("2024-01-02 10:00\n2024-01-02 11:00Z\n", "only one has a time zone"),
        ("2024-01-02 10:00+01:00\n2024-01-02 11:00:00.123456\n", "only one has a time zone"),
        ("2024-01-02 10:00\n2024-01-02 11:00\n2024-02\n", "line 3: expected a date"),
        ("2024-01-02 10:00\n2024-01-02 11:00\nnow\n", "line 3: expected a date"),
        ("2024-01-02 10:00\n0001-01-01 00:00\n", "line 2: expected a date"),
        ("2024-01-02 10:00 IST\n2024-01-02 11:00 GMT\n", "'IST' is not known"),
        ("23:59:58\n23:59:59\n00:00:01\n", "line 3: the times pass midnight"),
        ("[[1, 2],\n[3, 4]]", "a printed list"),
        ("1\n2\n\x1b[31m\n", r"found '\\x1b\[31m'"),
    ],
)
def test_bad_and_ambiguous_files_name_the_cause(saved, text, message):
    with pytest.raises(ValueError, match=rf"data\.csv: .*{message}"):
        read_trace(saved(text))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CLEAN, {"column": "when"}, "no column 'when'.*'time'"),
        (CLEAN, {"column": 2}, "no column 2"),
        (CLEAN, {"start": 1}, "start=1 is not"),
        (CLEAN, {"ties": "drop"}, "ties must be"),
        (CLEAN, {"decimal": ";"}, "decimal mark must be"),
        ("2024-03-31 01:00\n2024-03-31 02:30", {"timezone": "Europe/Paris"}, "skips or repeats"),
        ("2024-03-31 01:00\n2024-03-31 02:30", {"timezone": "Paris"}, "not a time zone"),
    ],
)
def test_bad_options_name_the_cause(saved, text, options, message):
    with pytest.raises(ValueError, match=message):
        read_trace(saved(text), **options)


def test_too_many_lines_are_refused(saved, monkeypatch):
    monkeypatch.setattr(reader, "MAX_LINES", 4)
    with pytest.raises(ValueError, match="limit of 4"):
        read_trace(saved(CLEAN))


@given(
    gaps=st.lists(st.integers(1, 10**7), min_size=2, max_size=9),
    style=st.sampled_from([",.", ";,", ";.", "\t,", "\t.", " .", " ,", "|."]),
    header=st.booleans(),
)
def test_microsecond_timestamps_come_back_exactly(tmp_path_factory, gaps, style, header):
    separator, mark = style
    times = np.cumsum([1_700_000_000 * 10**6, *gaps])
    rows = [f"{t // 10**6}{mark}{t % 10**6:06}{separator}64" for t in times]
    path = tmp_path_factory.getbasetemp() / "property.csv"
    path.write_text("\n".join([f"t{separator}size"] * header + rows))
    assert read_trace(path).tolist() == [gap / 10**6 for gap in gaps]


@pytest.mark.skipif(not TRACES.exists(), reason="the real traces are not part of the project")
def test_real_traces_need_no_options():
    azure = read_trace(TRACES / "AzureLLMInferenceTrace_code.csv")
    assert (len(azure), round(azure.var() / azure.mean() ** 2)) == (8818, 173)
    bellcore = TRACES / "BC-pAug89-10000.TL"
    expected = np.diff(np.loadtxt(bellcore)[:, 0], prepend=0)
    np.testing.assert_allclose(read_trace(bellcore), expected[1:], rtol=1e-9)
    np.testing.assert_allclose(read_trace(bellcore, start=0), expected, rtol=1e-9)


def test_times_with_am_or_pm_are_never_durations(tmp_path):
    path = tmp_path / "late.csv"
    path.write_text("12:00:05 AM\n12:00:03 AM\n12:00:09 AM\n")
    with pytest.warns(UserWarning, match="order"):
        assert read_trace(path).tolist() == [2, 4]
