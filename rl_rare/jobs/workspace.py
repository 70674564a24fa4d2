"""What surrounds a learner: its workers, its folder, the terminal and the user's Ctrl-C."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from rl_rare.envs.errors import InputError, RunError
from rl_rare.jobs import progress
from rl_rare.jobs.interrupts import Interrupts
from rl_rare.jobs.resources import make_workers, one_torch_thread, under_torchrun
from rl_rare.runs.folder import Folder

Output = TypeVar("Output")


class Workspace:
    """Under torchrun every rank makes the same calls, and only the first writes or speaks."""

    def __init__(self, threads: int | None, quiet: bool, stack: ExitStack) -> None:
        self.interrupts = stack.enter_context(Interrupts().watching())
        self.workers = make_workers(threads, under_torchrun())
        self.quiet = quiet or self.workers.rank > 0
        self.folder: Folder | None = None
        self._stack = stack

    def say(self, text: str) -> None:
        if not self.quiet:
            progress.say(text)

    def on_first_rank(self, work: Callable[[], Output]) -> Output:
        """Do the work once. Every rank gets its value or its error."""
        outcome: Any = None
        if self.workers.rank == 0:
            try:
                outcome = work()
            except (InputError, RunError) as error:
                outcome = error
        outcome = self.workers.gather(outcome)[0]
        if isinstance(outcome, InputError | RunError):
            raise outcome
        return outcome

    def create(self, choose: Callable[[], Folder]) -> Folder:
        """Hold a new folder until the workspace closes."""
        self.folder = self.on_first_rank(lambda: self._stack.enter_context(choose().create()))
        return self.folder

    def reopen(self, folder: Folder) -> Folder:
        """Hold a folder that has a checkpoint until the workspace closes."""
        self.folder = self.on_first_rank(lambda: self._stack.enter_context(folder.reopen()))
        return self.folder

    def write(self, work: Callable[[Folder], None]) -> None:
        """Write in the folder, if there is one."""
        if (folder := self.folder) is not None:
            self.on_first_rank(lambda: work(folder))
            self.interrupts.advice = f"Go on with resume={folder}"


@contextmanager
def open_workspace(threads: int | None, quiet: bool) -> Iterator[Workspace]:
    with ExitStack() as stack:
        stack.enter_context(one_torch_thread())
        workspace = Workspace(threads, quiet, stack)
        try:
            yield workspace
        except RuntimeError as error:
            if workspace.workers.ranks == 1 or "gloo" not in str(error):
                raise
            raise RunError(f"Another rank has died. {workspace.interrupts.advice}") from None
