"""What the process that forks the servers has loaded already."""

import gc

import psycopg  # noqa: F401
import sqlalchemy.dialects.postgresql  # noqa: F401

import dds_server.cli.app
import dds_server.cli.serve.daemon
import dds_server.web.app  # noqa: F401
from dds_server.dialects import dialect
from tests.support.shortcuts import copy_new_databases

dialect("gdds").prepare()
copy_new_databases()
gc.freeze()
