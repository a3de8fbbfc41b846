"""A synthetic log, for trying `jaxmc plan` with no file."""

import numpy as np

from jaxmc.files.log import Log

_DAYS, _MINUTES_A_DAY = 14, 1440
# The median service time of each class in seconds, and its share of the requests.
_CLASSES = {"thumbnail": (8.0, 0.7), "render": (40.0, 0.3)}


def synthetic_log() -> Log:
    """Two weeks of requests that peak in the afternoon, and swell and ebb every ten minutes."""
    random = np.random.default_rng(0)
    minutes = np.arange(_DAYS * _MINUTES_A_DAY)
    daily = 1 + 0.8 * np.cos(2 * np.pi * (minutes / _MINUTES_A_DAY - 14 / 24))
    swell = random.gamma(2, 1 / 2, len(minutes) // 10).repeat(10)
    minute = minutes.repeat(random.poisson(2 * daily * swell))
    times = np.sort(60 * (minute + random.random(len(minute))))
    medians, shares = np.array(list(_CLASSES.values())).T
    kind = random.choice(len(_CLASSES), len(times), p=shares)
    return Log(
        times,
        service_times=medians[kind] * random.lognormal(0, 0.5, len(times)),
        classes=np.array(list(_CLASSES), object)[kind],
        clock=np.datetime64("2025-01-06") + (1e3 * times).astype("m8[ms]"),
        unit="s",
    )
