"""An open implementation of ESA's Data Disposition System."""

__version__ = "0.1.0"
