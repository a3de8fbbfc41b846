"""Queues whose customers arrive, or are served, together."""
