import gzip
import io
import json
import sys
import tarfile
import zipfile

import pandas as pd
import pytest

from jaxmc import read_log, read_trace

pytestmark = pytest.mark.filterwarnings("error")

# Each format below holds these three requests, with its service times in the column "took".
TIMES = pd.to_datetime(["2024-12-31 23:59:58", "2025-01-01 00:00:01", "2025-01-01 00:01:01"])
TOOK = [2, 30, 5]
RECORDS = [{"time": str(t), "took": s} for t, s in zip(TIMES, TOOK, strict=True)]
FRAME = pd.DataFrame({"time": TIMES, "took": TOOK})
CSV = FRAME.to_csv(index=False).encode()


def rows(form, head=""):
    lines = [t.strftime(form).replace("TOOK", str(s)) for t, s in zip(TIMES, TOOK, strict=True)]
    return head + "\n".join(lines) + "\n"


def tar(files):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return buffer.getvalue()


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return buffer.getvalue()


ISO = "%Y-%m-%d %H:%M:%S"
LINES = "\n".join(map(json.dumps, RECORDS))
FORMATS = {
    "tar": tar({"logs/._a.csv": b"x", "../logs/a.csv.gz": gzip.compress(CSV)}),
    "zip": zipped({"logs/": b"", "logs/a.csv": CSV, "__MACOSX/logs/._a.csv": b"x"}),
    "json lines": LINES,
    "json lines from PowerShell": LINES.replace("\n", "\r\n\r\n").encode("utf-16"),
    "json in a fence": f"```json\n// exported\n{LINES}\n```\n",
    "json array": json.dumps(RECORDS, indent=2),
    "json nested": rows(f'{{"at": {{"n": [1], "ts": "{ISO}"}}, "http": {{"took": "TOOK"}}}}'),
    "key=value": rows("time=%Y-%m-%dT%H:%M:%SZ took=TOOK"),
    "key=value with commas": rows(f"took=TOOK, time={ISO}, path=/a?b=1", "# started\n"),
    "key=value with a message": rows('ts=%Y-%m-%dT%H:%M:%SZ msg="took=9 in 7 s" took="TOOK"'),
    "psql": rows(f" {ISO} | TOOK", " time | took\n------+-----\n") + "(3 rows)\n",
    "markdown": rows(f"| {ISO} | TOOK |", "| time | took |\n|:---|---:|\n"),
    "blanks": rows(f"{ISO} GET /a 200 TOOK", "date time verb uri code took\n"),
    "free text": rows(f'{ISO},"a\n# b, ""c""",TOOK', "time,note,took\n"),
    "comments": rows(f'{ISO},TOOK\n# a "quote, 7\n,\ntime,took', "time,took\n") + "Total,37\n",
    "compact date": rows("%Y%m%d,%H:%M:%S,TOOK", "date,time,took\n"),
    "compact date with no name": rows("%H:%M:%S,%Y%m%d,TOOK", "a,b,took\n"),
    "date beside a duration": rows("%Y-%m-%d;%H:%M:%S;0:00:TOOK", "d;t;took\n")
    .replace(":2\n", ":02\n")
    .replace(":5\n", ":05\n"),
}


def check(log):
    assert (log.intervals.tolist(), log.service_times.tolist()) == ([3, 60], TOOK)
    assert log.time_of_day.tolist() == [86398, 1, 61]


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_log(saved, name):
    check(read_log(saved(FORMATS[name]), "took", service_unit="s"))


@pytest.mark.parametrize(
    "row",
    [
        '10.0.0.1 - - [%d/%b/%Y:%H:%M:%S +0100] "GET /a b" 200 17 "-" "Mozilla (X; y)" TOOK',
        '10.0.0.1 - - [%d/%b/%Y:%H:%M:%S +0100] "GET /\\"a\\" b" 200 17 TOOK',
        "%a %b %e %H:%M:%S %Y host TOOK",
        "%a %b %e %H:%M:%S UTC %Y,TOOK",
        '"%b %d, %Y @ %H:%M:%S.000",TOOK',
        "%d%b%Y:%H:%M:%S;TOOK",
        "%d. %b. %Y %H:%M:%S;TOOK",
        "%m/%d/%Y\xa0%I:%M:%S\u202f%p,TOOK",
    ],
)
def test_logs_of_servers_and_their_dates(saved, row):
    check(read_log(saved(rows(row)), -1, service_unit="s"))


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.set_index("time"),
        FRAME.assign(time=TIMES.tz_localize("Asia/Tokyo"), took=pd.to_timedelta(TOOK, "s")),
        FRAME.assign(time=TIMES.as_unit("ns").asi8),
        pd.DataFrame({"request": RECORDS, "blocks": [[1], [], None], "raw": [b"\xff"] * 3}),
    ],
)
def test_parquet(saved, frame):
    check(read_log(saved(frame.to_parquet()), "took", service_unit="s"))


def test_parquet_without_pyarrow_names_the_extra(saved, monkeypatch):
    path = saved(FRAME.to_parquet())
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match="pip install pyarrow"):
        read_trace(path)


def test_json_keeps_every_digit_and_skips_a_greeting(saved):
    text = (
        '{"msg": "up"}\n{"ts": 1700000000.000000001, "s": 1}\n{"ts": 1700000000.000000004, "s": 2}'
    )
    with pytest.warns(UserWarning, match="no service time in 1 of 3 rows"):
        assert read_log(saved(text), "s").intervals.tolist() == [3e-9]


SACCT = """\
JobID         Partition              Submit               Start    Elapsed
------------ ---------- ------------------- ------------------- ----------
7_1                 gpu 2024-05-13T10:00:00 2024-05-13T10:00:09   00:01:00
7_1.batch               2024-05-13T10:00:09 2024-05-13T10:00:09   00:01:00
7_1.0                   2024-05-13T10:00:10 2024-05-13T10:00:10   00:00:50
8                   gpu 2024-05-13T10:00:30 2024-05-13T10:01:09 1-00:00:00
8.exte+                 2024-05-13T10:01:09 2024-05-13T10:01:09 1-00:00:00
9                   cpu 2024-05-13T10:02:00 2024-05-13T10:02:00   00:00:07
"""


def test_slurm_in_fixed_widths(saved):
    log = read_log(saved(SACCT), "Elapsed", "Partition")
    assert (log.intervals.tolist(), log.service_times.tolist()) == ([30, 90], [60, 86400, 7])
    assert log.classes.tolist() == ["gpu", "gpu", "cpu"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("7|10:00:00\n7.batch|10:00:05\n7.0|10:00:06\n8|10:00:09\n", [9]),
        (
            "JobID|t|n\n7|2024-05-13T10:00:00|a\n\n7.batch|2024-05-13T10:00:05|b\n7.extern|2024-05-13T10:00:05|c\n"
            "8|2024-05-13T10:00:09|d\n8.batch|2024-05-13T10:00:11|b\n",
            [9],
        ),
        ("job_id,time\n7.0,1\n8.0,2\n9.0,5\n", [1, 3]),
        ("JobID,time\n7.server,1\n8.server,2\n9.server,5\n", [1, 3]),
    ],
)
def test_only_the_steps_of_a_job_are_left_out(saved, text, expected):
    assert read_trace(saved(text)).tolist() == expected


def test_slurm_without_identifiers_gets_a_warning(saved):
    with pytest.warns(UserWarning, match="sacct -X"):
        assert read_trace(saved("JobName|Submit\na|1\nbatch|2\nb|5\n")).tolist() == [4]


def test_the_header_and_markers_of_the_standard_workload_format(saved):
    jobs = [(0, 5, 1), (0, 3, 2), (0, 2, 3), (10, -1, 5), (60, 7, 1)]
    text = "; UnixStartTime: 1715643000\n; TimeZoneString: Asia/Tokyo\n" + "".join(
        f"1 {submit} 0 {run} 1 -1 -1 1 -1 -1 {status} 3 1 -1 1 -1 -1 -1\n"
        for submit, run, status in jobs
    )
    assert read_trace(saved(text)).tolist() == [10, 50]
    with pytest.warns(UserWarning, match="no service time"):
        log = read_log(saved(text), class_column="user")
    assert (log.service_times.tolist(), log.time_of_day.tolist()) == ([5, 7], [30600, 30660])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (tar({"a.csv": CSV, "b.csv": CSV}), "holds 2 files, 'a.csv', 'b.csv'"),
        (zipped({"xl/workbook.xml": b""}), "workbook"),
        (gzip.decompress(tar({"a.csv": CSV}))[:520], "damaged"),
        (b"\x28\xb5\x2f\xfd", "unzstd"),
        (FRAME.to_parquet()[:-9], "cannot read this Parquet"),
        (FRAME[:0].to_parquet(), "needs at least two"),
        (LINES[:-3], "line 3: the record is not valid JSON"),
        (LINES + '\n{"took": 1}', "line 4: .*empty cell"),
        (LINES + '\n{"time": ' + "[" * 10**5, "line 4: the record is not valid"),
        ('{"time": 1}', "only one record"),
        (json.dumps({"data": RECORDS}), "a record of its own"),
        ("month,day,time\n1,5,10:00\n2,5,11:00\n", "line 3: .*another day"),
        (rows("%b %e %H:%M:%S host app: TOOK"), "line 2: .*has no year"),
        (rows("%Y,%m,%d,%H:%M:%S", "year,month,day,time\n"), "line 3: .*another day"),
    ],
    ids=lambda value: value if len(value) < 40 and isinstance(value, str) else "",
)
def test_bad_files_name_the_cause(saved, content, message):
    with pytest.raises(ValueError, match=rf"data\.csv: .*{message}"):
        read_trace(saved(content))


@pytest.mark.parametrize("pack", [tar, zipped])
def test_the_size_limit_sees_into_archives(saved, monkeypatch, pack):
    monkeypatch.setattr("jaxmc.files.disk.MAX_BYTES", 50_000)
    with pytest.raises(ValueError, match="limit"):
        read_trace(saved(pack({"a.csv": b"1\n" * 30_000})))
