"""What programs call: /api/v1, HAPI, and the routes for monitoring.

An error of /api/v1 is {"error": {"number", "reason", "message", "detail"}}.
"""

from dds_server.moved import former_names

__getattr__ = former_names(__name__)
