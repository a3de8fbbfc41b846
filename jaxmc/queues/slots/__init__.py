"""Queues in which time counts slots."""
