"""Working out a mission profile from the octets of a file. It knows standards and customs, and no mission."""
