"""The limits of a transfer frame that a profile is checked against (CCSDS 132.0-B, 732.0-B and 732.1-B)."""

SHORTEST = 16
"""Octets."""
CHANNELS = 64
"""The number of virtual channels."""
