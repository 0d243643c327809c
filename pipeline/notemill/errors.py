"""Every failure that notemill explains to its user."""

from os import PathLike


class NotemillError(Exception):
    """A failure with a message meant for the user."""

    exit_status = 1


class UsageError(NotemillError):
    """A mistake in a command, an argument or a recipe."""

    exit_status = 2


class InputError(UsageError):
    """An input file that cannot be used. In a build it becomes a row of `rejects`, with `reason` as its code."""

    def __init__(self, path: str | PathLike[str], cause: str, remedy: str, reason: str = "unreadable") -> None:
        super().__init__(str(path), cause, remedy, reason)  # Pickle needs every argument to return from Dask.
        self.path, self.cause, self.remedy, self.reason = str(path), cause, remedy, reason

    @property
    def detail(self) -> str:
        return f"{self.cause}. {self.remedy}."

    def __str__(self) -> str:
        return f"{self.path}: {self.detail}"
