"""The blocks of a chain as users give them, which solvers and chains both take."""
