"""The way out: what a request selects, and what is missing from it."""

from dds_server.moved import former_names

__getattr__ = former_names(__name__)
