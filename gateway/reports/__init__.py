"""Reports over the ledger, written once for every store."""
