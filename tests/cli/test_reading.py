import argparse
import inspect
from pathlib import Path

import pytest

from jaxmc import read_log, read_trace
from jaxmc.cli.common import read_with_flags
from jaxmc.cli.flags import add_log_flags

LOGS = Path(__file__).parents[1] / "files" / "logs"


def parse(flags, service):
    parser = argparse.ArgumentParser()
    add_log_flags(parser, service=service)
    return parser.parse_args(flags.split())


@pytest.mark.parametrize(("reader", "service"), [(read_trace, False), (read_log, True)])
def test_every_option_of_a_reader_is_a_flag(reader, service):
    assert {"path", *vars(parse("", service))} == set(inspect.signature(reader).parameters)


@pytest.mark.filterwarnings("error")
def test_an_assumed_unit_is_a_note_and_not_a_warning_too():
    path = LOGS / "compact_date.txt"
    log = read_with_flags(path, parse("--service-column -1 --class-column line", True))
    assert (log.service_times[0], log.classes[0]) == (65, "L0")
    assert "taken as seconds" in log.notes["assumed"]
    given = read_with_flags(path, parse("--service-column talk --service-unit min", True))
    assert (given.service_times[0], "assumed" in given.notes) == (3900, False)
