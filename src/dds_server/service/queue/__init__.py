"""The request log as a queue: tickets, leases and quotas."""

from dds_server.moved import former_names

__getattr__ = former_names(__name__)
