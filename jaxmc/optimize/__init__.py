"""Minimising a loss under constraints."""
