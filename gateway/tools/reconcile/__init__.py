"""Compares a provider's bill with the ledger's export, for `bardo-gateway reconcile`."""
