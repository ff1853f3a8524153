"""The diagnosis of prompt cache misses: how many tokens each call lost, and why.

`diagnoser.py` hands each call to the `Conversation` that it belongs to, or else to the
`SharedPrefixes` of its owner. Those find the earlier call whose prompt it should have read, and
`causes.py` says why it did not. `rules.py` has what differs among providers.
"""
