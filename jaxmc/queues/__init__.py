"""Queues: processes in, chains built, performance measures out."""

from jaxmc.queues.queue import Queue
from jaxmc.queues.result import QueueResult
from jaxmc.queues.times import TimeDistribution

__all__ = ["Queue", "QueueResult", "TimeDistribution"]
