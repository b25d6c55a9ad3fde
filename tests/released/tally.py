"""Counts and prints the checks that pass and fail."""

import textwrap
import traceback
from contextlib import contextmanager


class Failure(Exception):
    """A check failed, and the message says all that there is to say."""


class Reported(Exception):
    """A step failed and has been counted. The steps that build on it cannot run."""


def require(holds, complaint):
    if not holds:
        raise Failure(complaint)


def require_equal(what, found, expected):
    require(found == expected, f"{what}: expected {expected!r}, found {found!r}")


def explain(error):
    if isinstance(error, Failure):
        return str(error)
    return "".join(traceback.format_exception(error, limit=-3))


class Tally:
    def __init__(self):
        self.passed = self.failed = 0

    def record(self, name, complaints):
        """Counts one check, which passes if there are no complaints."""
        if complaints:
            self.failed += 1
            details = textwrap.indent("\n".join(complaints).rstrip(), "    ")
            print(f"FAILED  {name}\n{details}", flush=True)
        else:
            self.passed += 1
            print(f"ok      {name}", flush=True)

    @contextmanager
    def step(self, name):
        """Counts a block as one check. If it fails, so does the enclosing `stop_at_failure`."""
        try:
            yield
        except Exception as error:
            self.record(name, [explain(error), "The steps that build on this one were not run."])
            raise Reported from error
        self.record(name, [])

    @contextmanager
    def stop_at_failure(self, name):
        """Runs a block up to its first failure. A failure outside any step counts under `name`."""
        try:
            yield
        except Reported:
            pass
        except Exception as error:  # noqa: BLE001
            self.record(name, [explain(error)])
