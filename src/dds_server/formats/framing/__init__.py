"""Finding the records in a file, also where it is damaged."""

from dds_server.moved import former_names

__getattr__ = former_names(__name__)
