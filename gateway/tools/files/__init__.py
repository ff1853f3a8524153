"""Reads users' files as events, a row at a time."""
