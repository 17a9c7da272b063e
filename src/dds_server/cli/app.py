"""The whole tree of commands."""

from dds_server.cli.tree import MODULES, tree_of

app = tree_of(MODULES)
