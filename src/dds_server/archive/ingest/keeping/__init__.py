"""Telling new records from duplicates, and writing both down."""
