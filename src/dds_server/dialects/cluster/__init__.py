"""The dialect of Cluster (ESA CL-ESC-ID-2001)."""
