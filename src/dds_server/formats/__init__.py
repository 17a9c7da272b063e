"""Octets and text to values and back. Nothing here knows the archive or a request."""
