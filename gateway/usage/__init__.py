"""Reads providers' responses as events. The receiver, the proxy and the client library share it."""

from gateway.usage.meter import UsageMeter

__all__ = ["UsageMeter"]
