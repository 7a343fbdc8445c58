"""The one family of exceptions that opcap raises on purpose, each with its exit code."""


class OpcapError(Exception):
    """A fault that the user can cure. The message names the place and the cure."""

    exit_code = 1


class ConfigError(OpcapError):
    """The command line or the config is wrong."""

    exit_code = 2


class DataError(OpcapError):
    """The loss data is missing or cannot be read."""

    exit_code = 3


class CalculationError(OpcapError):
    """A fit or a calculation cannot be done."""

    exit_code = 4


class OutputError(OpcapError):
    """The results cannot be written, or another run holds the folder."""

    exit_code = 5
