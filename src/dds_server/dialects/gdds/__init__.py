"""The dialect of Rosetta, Mars Express and Venus Express (ESA RO-ESC-IF-5003)."""
