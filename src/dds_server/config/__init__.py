"""Settings, accounts and mission profiles as validated, frozen objects."""
