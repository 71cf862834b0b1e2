"""The errors that users see. Each message names the cause and the remedy."""


class HilError(Exception):
    """Base of every expected failure."""

    exit_status = 1


class InputError(HilError, ValueError):
    """A file, an argument or a rig cannot be used as it stands."""

    exit_status = 2


class OutOfSamplesError(InputError):
    """A recording has no more of what was asked for."""


class HardwareError(HilError):
    """A radio or a switch failed."""

    exit_status = 3


class NoSignalError(HilError):
    """The samples hold nothing that gives a direction."""

    exit_status = 4
