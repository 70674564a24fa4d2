"""Failures as a sentence and an exit status."""

from __future__ import annotations

import sys
from collections.abc import Callable

from rl_rare.envs.errors import InputError, RunError


def exit_status(work: Callable[[], object]) -> int:
    """Do the work. A failure that the user can mend is a sentence on standard error."""
    try:
        work()
    except InputError as error:
        status, message = 2, f"Error: {error}"
    except (RunError, OSError) as error:
        status, message = 1, f"Error: {error}"
    except MemoryError:
        status, message = 1, "Error: out of memory. Ask for fewer paths or a smaller basis."
    except KeyboardInterrupt as error:
        status, message = 128 + getattr(error, "signal", 2), f"Stopped. {error}".strip()
    else:
        return 0
    print(message, file=sys.stderr, flush=True)
    return status
