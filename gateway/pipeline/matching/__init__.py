"""Recognises the observations of one call, so that the call is one row in the ledger.

An observation is a span, a log record or an event that tells of a call. Read in this order:

- `observation`: the facts that are compared, and `rules`: how two observations compare.
- `index`: one tenant's observations and calls, and `window`: how long they are kept.
- `proof`: joins what a trace or a response id shows to be one call, with `span_tree`'s help.
- `likeness`: joins calls that look alike, where nothing tells them apart.
- `rows`: keeps the ledger's rows in memory, and makes one row of several.
- `merger`: takes a batch through those steps, and writes the result.
"""
