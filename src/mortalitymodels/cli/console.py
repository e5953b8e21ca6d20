"""Exit codes, and lines that survive any code page or a closed pipe."""

import os
import sys
import warnings
from typing import TextIO

from mortalitymodels._util.remedies import Call, Option, Remedy
from mortalitymodels.errors import DataWarning, ReliabilityWarning

SUCCESS, MISTAKE, NOT_CONVERGED, INTERRUPTED = 0, 2, 3, 130

# The keywords that have a flag of the same name.
_FLAGGED = {"sex", "population", "sheet", "values", "per", "decimal", "open_age"}
_FLAGGED |= {"exclude_years", "family", "clip_cohorts", "hunt_villegas"}
_OTHER_WAYS: dict[str, str] = {
    "select()": "--ages",
    "summary(full=True)": "parameters.csv",
    **{f"{measure}=": f"--values {measure}" for measure in ("deaths", "exposure", "rates")},
}


def as_flag(remedy: Remedy) -> str:
    """A remedy as it is typed here. What has no flag is marked, lest it be sought in --help."""
    option = remedy.option if isinstance(remedy, Call) else remedy
    if not isinstance(option, Option) or option.name not in _FLAGGED:
        return _OTHER_WAYS.get(remedy.in_python(), f"Python's {remedy.in_python()}")
    flag = option.name.replace("_", "-")
    if option.has_value and not isinstance(option.value, bool):
        return f"--{flag} {option.value}"
    return f"--no-{flag}" if option.value is False else f"--{flag}"


def say(text: str, stream: TextIO | None = None) -> None:
    """Print, escaping what the stream cannot encode."""
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:
        # The reader has had enough, as with `| head`, but the files are still wanted.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def tell(kind: str, message: str) -> None:
    """One line on standard error: a "note", a "warning" or an "error"."""
    say(f"{kind}: {' '.join(message.split())}", sys.stderr)


def exit_code(converged: bool) -> int:
    """The code for a finished run. An unconverged fit has the last word."""
    if not converged:
        tell("error", "The fit did not converge. Do not rely on its output.")
    return SUCCESS if converged else NOT_CONVERGED


def show_warnings_as_lines() -> None:
    """Show each warning once, with no source line. Call it inside ``catch_warnings``."""
    seen = set()

    def show(message: object, *where: object, **more: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            tell("warning", str(message))

    for category in (DataWarning, ReliabilityWarning):
        warnings.simplefilter("always", category)
    warnings.showwarning = show
