"""The settings, the checks that must pass before a start, and the stores that they name."""

from gateway.config.loading import load_config
from gateway.config.settings import Config, LedgerConfig

__all__ = ["Config", "LedgerConfig", "load_config"]
