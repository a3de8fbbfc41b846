"""How many servers a log needs, found by replaying it, and how far that answer can be trusted."""

from jaxmc.planning.plan.answer import plan
from jaxmc.planning.plan.records import Plan

__all__ = ["Plan", "plan"]
