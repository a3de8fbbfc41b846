"""Minimising a loss under constraints, and finding roots."""
