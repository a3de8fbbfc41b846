"""Chains that are written as a few events on a few counters.

`states` numbers the states, and `moves` evaluates the events on a grid of them. `structure` finds
the states that count and the level from which they repeat. `stationary`, `transient` and `passage`
answer the three questions of `chain`, the first two with a `law`, and the last two on a `window`.
"""
