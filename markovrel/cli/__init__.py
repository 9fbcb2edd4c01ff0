"""The ``markovrel`` command: arguments, messages and exit statuses."""

import gc
import sys


def main() -> None:
    # Imports make many objects and no garbage, and collecting among them takes a tenth of a short run.
    gc.set_threshold(200_000)
    try:
        from markovrel.cli.running import run

        status = run(sys.argv[1:])
    except KeyboardInterrupt:
        status = 130
    gc.freeze()
    sys.exit(status)
