"""Queues: processes in, chains built, performance measures out."""

from jaxmc.queues.queue import Queue
from jaxmc.queues.result import QueueResult

__all__ = ["Queue", "QueueResult"]
