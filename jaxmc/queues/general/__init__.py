"""Queues whose services, or intervals between arrivals, have any law."""
