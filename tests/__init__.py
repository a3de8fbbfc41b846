"""A package, so that the `tests` which Ciw installs cannot stand in for it."""
