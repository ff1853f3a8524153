"""Simulated runtimes that publish made-up traffic for `bardo-gateway demo`."""
