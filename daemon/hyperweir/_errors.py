"""The errors that are the user's to fix. The command line prints them without a traceback."""

from hyperweir._public import public


@public
class OptionError(ValueError):
    """An option has a wrong type or an impossible value."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(key, cause)
        self.key = key
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.key}: {self.cause}" if self.key else self.cause


class UnknownKey(OptionError):
    """A table has a key that is not one of its options."""


@public
class InputError(ValueError):
    """A file or array is not a valid hypergraph or partition. The message names the place."""


@public
class SnapshotError(ValueError):
    """Saved state is damaged, or comes from a later release."""


class ConfigError(Exception):
    """The configuration cannot be run: exit status 78."""


class ServiceError(Exception):
    """Something outside the configuration stops the command: exit status 1."""


class LoginRefused(ServiceError):
    """The broker was reached, and does not take the name or the password."""


@public
class Incomplete(Exception):
    """A query may lack records. `causes` says why, by the name of a receiver or gateway."""

    def __init__(self, causes: dict[str, str]) -> None:
        super().__init__(causes)
        self.causes = causes

    def __str__(self) -> str:
        named = (f"{name} ({cause})" for name, cause in self.causes.items())
        return f"records of {' and of '.join(named)} may be missing"


# What reading a stranger's message as one of ours may raise.
ODD_MESSAGE = (ValueError, TypeError, LookupError, AttributeError, RecursionError, OverflowError)
