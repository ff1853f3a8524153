"""The ways out for metrics and spans."""
