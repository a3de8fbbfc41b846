"""Tell a log's format from its content, and know which rows of a scheduler's log are not jobs."""

import contextlib
import dataclasses
import re
import zoneinfo

import numpy as np
import pandas as pd

from jaxmc.files.disk import decode, read_bytes
from jaxmc.files.logs.delimited import text_sheet
from jaxmc.files.logs.options import Options
from jaxmc.files.logs.records import JSON_START, json_sheet, parquet_sheet
from jaxmc.files.logs.sheet import Cells, Mask, Report, Sheet

SWF = "Standard Workload Format"
SWF_FIELDS = (
    *("job", "submit", "wait", "run", "processors", "cpu", "memory"),
    *("requested_processors", "requested_time", "requested_memory", "status", "user", "group"),
    *("executable", "queue", "partition", "preceding_job", "think"),
)
# A job that was preempted has a row for the whole, and a row with such a status for each part.
_SWF_PARTS = ["2", "3", "4"]
_SWF_START = re.compile(r"(?:\s|(?:;|```).*)*+(?:[-\d.eE+]+[ \t]+){17}[-\d.eE+]+[ \t]*(?:\n|$)")
# A line that keeps its time in a pair. Any bare number in it is part of a message.
_PAIRS = re.compile(r'(?i)(?=\w+=)(?:.* )?(?:(?:ts?|time(?:stamp)?)="?\d|\w+="?\d{4}-\d\d-)')
# The steps that Slurm adds to a job by itself.
_OWN_STEPS = ("batch", "extern", "interactive")


def open_sheet(options: Options) -> Sheet:
    """The columns of a log in any format."""
    data = read_bytes(options.path)
    if data.startswith(b"PAR1\x15"):
        return parquet_sheet(data, options)
    text = decode(data, options.encoding)
    del data
    options.check_length(text.count("\n"))
    if JSON_START.match(text):
        return json_sheet(text, options)
    if (start := _SWF_START.match(text)) and (
        ";" in start[0] or ".swf" in str(options.path).lower()
    ):
        return _swf_sheet(text, header=start[0])
    sheet = text_sheet(text, options.separator, options.decimal)
    if _PAIRS.match(" ".join(sheet.sample[0])):
        raise ValueError("these are lines of key=value; save them as CSV or JSON Lines")
    if not any(sheet.names) and re.search(r"(?m)^ *[\d_+]+\.(batch|extern)\b", text[:100_000]):
        return dataclasses.replace(sheet, names=["JobID", *sheet.names[1:]])
    return sheet


def read_requests(sheet: Sheet, columns: list[int], report: Report) -> dict[int, Cells]:
    """Read columns, without the rows that only describe a part of another row's job."""
    names = [re.sub(r"[\W_]", "", name).lower() for name in sheet.names]
    telling = ["status"] if sheet.format == SWF else ["jobid", "jobidraw"]
    if "submit" in names:
        telling.append("jobname")
    name = next((name for name in telling if name in names), None)
    if name is None:
        return sheet.read(columns, report)
    found = sheet.read(list(dict.fromkeys([*columns, names.index(name)])), report)
    cells = found[names.index(name)]
    if name == "status":
        is_part = np.isin(cells.text, _SWF_PARTS)
    elif name == "jobname":
        is_part = np.isin(cells.text, _OWN_STEPS[:2])
        if is_part.any():
            advice = "the steps of srun count as jobs; add JobID, or export with sacct -X"
            report.warn("steps", f"without a column JobID, {advice}")
    else:
        is_part = _is_step(cells)
    report.left_out["steps or parts of a job"] += int(is_part.sum())
    return {j: found[j][~is_part] for j in columns}


def _is_step(ids: Cells) -> Mask:
    """700.batch is a step. So is 700.0, if there is a job 700: it may be a number otherwise."""
    if "." not in "".join(ids.text):
        return np.zeros(len(ids), bool)
    jobs, _, steps = pd.Series(ids.text).str.partition(".").T.to_numpy(object)
    is_own, is_whole = np.isin(steps, _OWN_STEPS), steps == ""
    has_job = pd.Series(jobs).isin(jobs[is_own | is_whole]).to_numpy()
    return is_own | (has_job & ~is_whole & is_whole.any())


def _swf_sheet(text: str, header: str) -> Sheet:
    sheet = text_sheet(re.sub(r"(?m)^[ \t]*;.*", "", text), " ", ".")
    origin = None
    if start := re.search(r"UnixStartTime:\s*(\d{1,10})\b", header):
        origin = pd.Timestamp(int(start[1]), unit="s", tz="UTC")
        if zone := re.search(r"TimeZoneString:\s*(\S+)", header):
            with contextlib.suppress(KeyError, ValueError, OSError):
                origin = origin.tz_convert(zoneinfo.ZoneInfo(zone[1]))
    units = {SWF_FIELDS.index(name): "s" for name in ("submit", "wait", "run", "cpu")}
    return dataclasses.replace(sheet, format=SWF, names=[*SWF_FIELDS], units=units, origin=origin)
