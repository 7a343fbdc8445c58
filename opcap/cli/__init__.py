"""The command line: parse options, call the analysis, hand the result to the report."""
