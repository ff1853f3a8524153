"""The one way through: validate, normalise, price, deduplicate, commit, acknowledge."""
