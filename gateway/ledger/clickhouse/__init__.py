"""A ledger that any number of gateways share. Only `schema` loads without the extra."""
