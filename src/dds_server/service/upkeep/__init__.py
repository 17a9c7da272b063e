"""Looking after an installation: expiry, its status, and the timers of all that runs by itself."""
