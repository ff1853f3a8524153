"""Limits on spend, and the stops that follow from them or from an admin."""
