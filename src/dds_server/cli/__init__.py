"""The `dds` command. Each command imports what it needs when it runs, which keeps start-up short."""

import atexit
import gc
import io
import os
import sys


def main() -> None:
    """Run the command that the arguments name. A fault that is no bug is told in words, with no traceback."""
    gc.set_threshold(250_000, 8, 8)  # imports and index rows make many objects, and hardly a cycle
    atexit.register(gc.freeze)  # nor need the interpreter search them all once more as it exits
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # we do no linear algebra; its threads only cost
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # the search for them reads every installed package
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal that cannot show a name must not stop the command
        sys.stdout.reconfigure(errors="backslashreplace")
    from dds_server.cli.output import warn
    from dds_server.cli.tree import tree_for
    from dds_server.errors import DdsError, UsageError, explain

    try:
        tree_for(sys.argv[1:])(prog_name="dds")
    except DdsError as error:
        for line in str(error).splitlines():
            warn(line)
        sys.exit(2 if isinstance(error, UsageError) else 1)
    except OSError as error:
        warn(explain(error))
        sys.exit(1)
    except Exception as error:
        if not type(error).__module__.startswith(("sqlalchemy", "psycopg", "sqlite3")):
            raise
        warn(f"the database: {explain(error)}")
        sys.exit(1)
