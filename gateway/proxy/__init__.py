"""The metering proxy: checks the budget, relays the call, and records what it used."""
