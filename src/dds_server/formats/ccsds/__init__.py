"""The CCSDS standards: space packets, time codes, SFDUs and PVL."""
