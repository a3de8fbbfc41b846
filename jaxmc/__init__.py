"""Structured Markov chains and queues on JAX, with exact gradients."""
