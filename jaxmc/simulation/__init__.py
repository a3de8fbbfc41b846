"""Queues run customer by customer: on a log, or on random draws."""
