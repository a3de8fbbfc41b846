"""The stationary laws of M/G/1-type, GI/M/1-type, QBD, non-skip-free and fluid chains."""
