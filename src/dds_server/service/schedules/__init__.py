"""Deliveries that nobody has to ask for."""

from dds_server.moved import former_names

__getattr__ = former_names(__name__)
