"""The way in: from a file to dated records that are stored once."""

from dds_server.moved import former_names

__getattr__ = former_names(__name__)
