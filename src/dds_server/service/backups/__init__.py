"""Backups, restoring them, and starting again from the data folder."""
