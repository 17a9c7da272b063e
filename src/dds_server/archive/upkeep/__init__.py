"""Keeping what is stored compact and sound, and removing what is to go."""
