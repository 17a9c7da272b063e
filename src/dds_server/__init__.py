"""An open implementation of ESA's Data Disposition System."""

import sys

from dds_server.moved import OldNames

__version__ = "0.2.0"

sys.meta_path.insert(0, OldNames())
