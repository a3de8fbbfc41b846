"""M/M/c+G: Poisson arrivals, exponential service, and patience of any law."""
