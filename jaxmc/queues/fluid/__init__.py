"""Buffers whose contents are continuous."""
