"""A run as the command line does it, alone or in a sweep: carry on the folder, then print the outcome."""

import shlex
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress

from jumpcontrol.errors import DivergedError, InputError
from jumpcontrol.experiment.console import FAILED, plain_warnings, report, say
from jumpcontrol.experiment.folder import RunFolder, failure, shown, write_text
from jumpcontrol.experiment.resuming import problem_of
from jumpcontrol.experiment.signals import Stopped, handled_by, stop_now
from jumpcontrol.experiment.summary import summary
from jumpcontrol.experiment.tracking import Tracker
from jumpcontrol.model.problem import Problem


def run_job(
    folder: RunFolder,
    problem: Problem | None = None,
    before_closing: Callable[[Tracker], None] = lambda tracker: None,
    shares_terminal: bool = False,
) -> int:
    """Returns the exit code. The problem is built from the folder's config unless it is given."""
    resume = f"resume={shlex.quote(str(folder))}"
    with plain_warnings(), handled_by(stop_now):
        try:
            # Lightning takes seconds to import, which bad input and a launcher's driver need not wait for.
            from jumpcontrol.experiment.run import Run
            from jumpcontrol.experiment.training import progress_for

            config = folder.read_config()
            progress = progress_for(config, lines_in_logs=True, shares_terminal=shares_terminal)
            run = Run(config, problem or problem_of(config, folder), folder, progress)
            run.execute(before_closing)
        except Stopped:
            say(f"stopped: go on with {resume}")
            raise
        except InputError as error:
            return report(error)
        except DivergedError as error:
            return report(error, about=f"{folder}: ")
        except OSError as error:
            say(f"error: {error}: earlier work is kept; put this right, then go on with {resume}")
            return FAILED
        except Exception as error:
            details = folder.path / "error.txt"
            with suppress(OSError):
                write_text(details, traceback.format_exc())
            say(f"error: {type(error).__name__}: {failure(error)['error']} (traceback in {shown(details)})")
            return FAILED
        print(summary(run), flush=True)
        if run.metrics["status"] != "converged":
            warnings.warn(f"the solution is unconverged: {run.metrics['advice']}", stacklevel=1)
        return 0
