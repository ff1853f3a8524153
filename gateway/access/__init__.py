"""Who is calling, and what they may do."""

from gateway.access.caller import ANYONE, Caller, Permission, Role

__all__ = ["ANYONE", "Caller", "Permission", "Role"]
