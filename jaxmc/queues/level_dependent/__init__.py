"""Queues whose rates depend on the number in the system."""
