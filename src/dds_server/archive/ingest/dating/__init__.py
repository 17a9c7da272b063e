"""From the octets of a packet to its time."""

from dds_server.moved import former_names

__getattr__ = former_names(__name__)
