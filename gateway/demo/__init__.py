"""Simulated runtimes."""
