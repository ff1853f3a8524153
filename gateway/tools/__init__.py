"""Tools that stand outside a gateway: the file readers, reconciliation and the demo.

They reach a gateway only through its gRPC and HTTP APIs, and nothing but `cli` imports them.
"""
