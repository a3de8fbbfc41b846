import re

import pytest
from numpy.testing import assert_allclose

from jaxmc.files.forecast import read_forecast


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "day.csv").write_text(text, "utf-8")
        return read_forecast(tmp_path / "day.csv", **options)

    return read


def table(heading, starts, rest=("10", "20", "30")):
    return "\n".join([heading, *map(",".join, zip(starts.split("|"), rest, strict=True))])


@pytest.mark.parametrize(
    ("heading", "starts", "minutes"),
    [
        ("start,calls", "08:00|08:30|09:00", 30),
        ("", "8:00|8:15|8:30", 15),
        ("Zeit,Anrufe", "23:00|23:30|00:00", 30),
        ("time,volume", "11:30 AM|12:00 PM|12:30 PM", 30),
        ("hour,arrivals", "11 AM|12 PM|1 PM", 60),
        ("hour,arrivals", "22|23|0", 60),
        ("start_min,calls", "0|20|40", 20),
        ("interval,offered", "08:00-08:30|08:30-09:00|09:00-09:30", 30),
        ("interval,offered", "08:00 - 08:30|08:30 - 09:00|09:00 - 09:30", 30),
        (
            "interval,offered",
            "2025-01-06 08:00-08:30|2025-01-06 08:30-09:00|2025-01-06 09:00-09:30",
            30,
        ),
        ("start,calls", "2025-03-30T01:00+01:00|2025-03-30T03:00+02:00|2025-03-30T04:00+02:00", 60),
        ("date,time,calls", "2025-01-06,23:45|2025-01-07,00:00|2025-01-07,00:15", 15),
        ("date,hour,calls", "2025-01-06,23|2025-01-07,0|2025-01-07,1", 60),
        ("day,start,calls", "Sun,23:00|Mon,00:00|Mon,01:00", 60),
        ("start,calls", "Sun 23:00|Mon 00:00|Mon 01:00", 60),
        ("date,admissions", "2025-01-31|2025-02-01|2025-02-02", 1440),
        ("start,end,calls", "08:00,08:10|08:10,08:20|08:20,08:30", 10),
        ("aht,start,calls", "0:04:00,08:00|0:04:10,08:30|0:04:20,09:00", 30),
        ("start,call duration,calls", "08:00,240|08:30,250|09:00,230", 30),
    ],
)
def test_ways_to_write_the_starts(read, heading, starts, minutes):
    forecast = read(table(heading, starts))
    assert_allclose([forecast.interval, *forecast.calls], [60 * minutes, 10, 20, 30])
    assert forecast.servers is None


@pytest.mark.parametrize(
    ("heading", "rest"),
    [
        ("start,calls,servers", ["10,3", "20,4", "30,0"]),
        ("", ["10,3", "20,4", "30,0"]),
        ("Start,Agents on duty,Expected calls", ["3,10", "4,20", "0,30"]),
        ("start,calls per hour,staff cost,staff", ["20,9,3", "40,9,4", "60,9,0"]),
        ("start,calls,erlang_c_servers,servers", ["10,9,3", "20,9,4", "30,9,0"]),
    ],
)
def test_ways_to_head_the_calls_and_the_servers(read, heading, rest):
    forecast = read(table(heading, "08:00|08:30|09:00", rest))
    assert_allclose([forecast.calls, forecast.servers], [[10, 20, 30], [3, 4, 0]])


def test_a_european_spreadsheet_with_totals(read):
    forecast = read("Beginn;Anrufe;Notiz\n08:00;10,5;a\n08:30;20,25;\n09:00;3,0;\nTotal;33,75;\n")
    assert_allclose(forecast.calls, [10.5, 20.25, 3])
    assert forecast.others == [("Notiz", ["a", "", ""])]


def test_options_settle_what_the_file_does_not(read):
    assert read(table("shift,calls", "early|late|night"), interval=8.0).interval == 8
    assert read(table("slot,calls", "1|2|3"), interval=8.0).interval == 8
    assert read(table("slot,calls", "1|2|3"), unit="h").interval == 3600
    spring = table("start,calls", "2025-03-30 01:00|2025-03-30 03:00|2025-03-30 04:00")
    assert read(spring, timezone="Europe/Paris").interval == 3600
    named = read(table("t,a,b", "08:00,1|09:00,2|10:00,3"), calls_column="b", servers_column=1)
    assert_allclose([named.calls, named.servers], [[10, 20, 30], [1, 2, 3]])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("08:00,1|08:30,1|09:30,1|10:00,1", "line 4: '09:30' follows '08:30' .* 30 min long"),
        ("08:00,1|09:00,1|09:30,1|10:00,1", "line 3: '09:00' follows '08:00'"),
        ("08:00,1|08:30,1|08:45,1|09:15,1", "line 4: '08:45' follows '08:30'"),
        ("08:00,1|08:30,1|08:30,1|09:00,1", "line 4: '08:30' repeats"),
        ("09:00,1|08:30,1|08:00,1", "line 3: '08:30' is earlier .* sort"),
        ("16:00,1|16:30,1|08:00,1|08:30,1", "line 4: .* 0 calls if closed"),
        ("Mon 23:00,1|Mon 23:30,1|Wed 00:00,1", "line 4: 'Wed 00:00' follows"),
        ("2025-03-30 00:00,1|2025-03-30 01:00,1|2025-03-30 03:00,1", "line 4: .* timezone="),
        ("08:00,1|08:30,|09:00,1|09:30,1", "line 3: .* an empty cell"),
        ("08:00,|08:30,1|09:00,1|09:30,1", "line 2: .* an empty cell"),
        ("08:00,1|,1|09:00,1|09:30,1", "line 3: .* an empty cell"),
        ("08:00,1|08:30,many|09:00,1|09:30,1", "line 3: .* 'many'"),
        ("08:00,1|08:30,-2|09:00,1", "line 3: '-2' is negative"),
        ("08:00,1|08:61,2|09:00,1|09:30,1", "line 3: .* '08:61'"),
        ("08:00,0|08:30,0", "no calls at all"),
        ("1,5|2,5|3,5", "bare numbers; pass their unit="),
        ("early,5|late,5", "line 2: 'early'.* interval="),
        ("08:00,1", "only one row"),
    ],
)
def test_a_fault_is_named_with_its_row(read, rows, message):
    with pytest.raises(ValueError, match=message):
        read("start,calls\n" + rows.replace("|", "\n"))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("start,calls,servers\n08:00,1,2.5\n08:30,1,2", {}, "line 2: '2.5' is not a whole number"),
        ("start,calls,servers\n08:00,1,2\n08:30,1,\n09:00,1,2", {}, "line 3: expected a finite"),
        ("t,a,b\n08:00,1,2\n08:30,1,2", {}, "pass calls_column= with one of: 1 ('a'), 2 ('b')"),
        ("t,calls\n08:00,1\n08:30,1", {"interval": 900.0}, "30 min apart, but interval=15 min"),
        ("t,calls\n08:00,1\n08:30,1", {"servers_column": 1, "calls_column": 1}, "a column each"),
        ("t,calls\n" + "08:00,1\n" * 130_000, {}, "limit of 120,000"),
    ],
    ids=range(6),
)
def test_other_faults(read, text, options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(text, **options)
