"""Queues whose rates depend on the number in the system: first answers, and very many servers."""

import jaxmc
from benchmarks.report import Settings, figure, milliseconds, row, table
from benchmarks.timing import best_time, in_new_process, peak_gigabytes

_START = "import numpy as np\nimport jaxmc\nfrom jaxmc import Queue, exponential, poisson\n"
_BURSTS = "jaxmc.mmpp([[-0.1, 0.1], [0.3, -0.3]], [1.0, 3.0])"
_QUESTIONS = {
    "`wait.sf(t)` of M/M/c for ten values of c": (
        "[float(Queue(poisson(9.0), exponential(1.0), c).solve().wait.sf(0.1))"
        " for c in range(10, 20)]"
    ),
    "a percentile of M/M/10/20": (
        "Queue(poisson(9.0), exponential(1.0), 10, 20).solve().wait.ppf(0.95)"
    ),
    "a percentile of MAP/PH/2/12": (
        f"Queue({_BURSTS}, jaxmc.erlang(2, 2.0), 2, 12).solve().wait.ppf(0.95)"
    ),
    "a percentile of MAP/M/2 with patience": (
        f"Queue({_BURSTS}, exponential(1.0), 2, patience=exponential(0.5)).solve().wait.ppf(0.95)"
    ),
    "a percentile of 64 servers with speeds": (
        "Queue(poisson(70.0), exponential(1.0), 64, 700,"
        " speeds=1 / (0.2 + 0.01 * np.arange(1, 65))).solve().wait.ppf(0.95)"
    ),
    "a percentile of 12 machines and a mender": (
        "Queue(poisson(0.005), exponential(0.05), population=12).solve().sojourn.ppf(0.95)"
    ),
    "a percentile of the number in MAP/M/inf": (
        f"Queue({_BURSTS}, exponential(0.1), np.inf).solve().number.ppf(0.99)"
    ),
    "`required_servers` for 950 Erlangs": (
        "jaxmc.required_servers(poisson(950.0), exponential(1.0), 0.02, q=0.9)"
    ),
}
FIRST_ANSWERS = {label: f"{_START}print({question})\n" for label, question in _QUESTIONS.items()}

_SERVERS = (1250, 2500, 5000, 10_000, 20_000)


def impatient_servers(_: Settings) -> None:
    """M/M/c+M at load 1, where the line is longest beside what the servers alone would need."""
    columns = "Warm (ms)", "Per server, relative to the first row", "Peak memory (GB)"
    table("Impatient customers at many servers", "Servers", *columns)
    measured = in_new_process(_measure)
    first = measured[0][0] / _SERVERS[0]
    for servers, (seconds, memory) in zip(_SERVERS, measured, strict=True):
        relative = seconds / servers / first
        row(f"{servers:,}", *milliseconds([seconds]), figure(relative), figure(memory))


def _measure() -> list[tuple[float, float]]:
    """For each size, the time to a share that abandons and a percentile, and the peak so far."""
    service, patience = jaxmc.exponential(1.0), jaxmc.exponential(0.5)

    def answer(queue: jaxmc.Queue) -> object:
        result = queue.solve()
        return result.abandon_probability, result.wait.ppf(0.99)

    queues = (jaxmc.Queue(jaxmc.poisson(c), service, c, patience=patience) for c in _SERVERS)
    return [(best_time(lambda q=queue: answer(q), 0.3), peak_gigabytes()) for queue in queues]
