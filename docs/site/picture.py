"""Draw the picture at the top of the README, from the queue of its first example."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxmc
from jaxmc import plots

jax.config.update("jax_enable_x64", True)

BURSTY = jaxmc.mmpp([[-0.1, 0.1], [0.3, -0.3]], rates=[1.0, 3.0])
STREAMS = {"bursty traffic": BURSTY, "the same rate, without bursts": jaxmc.poisson(BURSTY.rate)}


def wait(arrivals: jaxmc.MAP, speed: float) -> jaxmc.TimeDistribution:
    return jaxmc.Queue(arrivals, jaxmc.erlang(2, 2 * speed), servers=2).solve().wait


def p99_wait(speed: float) -> jax.Array:
    return wait(BURSTY, speed).ppf(0.99)


def main() -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9.6, 3.2), layout="constrained")
    plots.tail({name: wait(stream, 1.0) for name, stream in STREAMS.items()}, ax=left)
    left.set(title="The whole distribution of the wait", xlabel="t", ylabel="P(wait > t)")

    speeds, near = np.linspace(0.88, 1.4, 60), np.array([0.9, 1.12])
    value, slope = jax.value_and_grad(p99_wait)(1.0)
    right.plot(speeds, [p99_wait(speed) for speed in speeds.tolist()], label="bursty traffic")
    right.plot(near, value + slope * (near - 1), color="black", lw=1, label="slope from jax.grad")
    right.plot(1.0, value, "o", color="black")
    right.set(title="And its exact derivatives", ylim=0)
    right.set(xlabel="speed of the servers", ylabel="99th percentile of the wait")
    right.spines[["top", "right"]].set_visible(False)
    right.grid(alpha=0.3)
    right.legend()
    figure.savefig(Path(__file__).parents[1] / "picture.png", dpi=110)


if __name__ == "__main__":
    main()
