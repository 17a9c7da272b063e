"""Looking after an installation: backups, expiry, its status, and the timers of all that runs by itself."""
