"""What a random time and a random count are, and the few ways to hold one.

`base` has the measures and the guards that every distribution shares. `time` adds the atom and the
quantile of a wait, which is held in one of the representations: `matrix_exponential`, `absorption`,
`transform` or `lattice`. `levels` is the law of a chain's level, and `samples` that of a
simulation.
"""
