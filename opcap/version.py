"""The versions of the program and of its result files."""

VERSION = "1.1.0"
RESULT_FORMAT = 1
