"""Queues whose service time never varies."""
