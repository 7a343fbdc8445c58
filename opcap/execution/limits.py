"""Limits far above real use. Past them opcap refuses at once, so that a slip cannot hang a nightly job."""

CONFIG_BYTES = 20_000_000
CONFIG_DEPTH = 40
CONFIG_VALUES = 1_000_000  # after aliases are expanded
CELLS = 10_000
ENTITIES = 1000  # each costs a capital calculation of its own
ROWS = 50_000_000
FILE_BYTES = 8_000_000_000  # of one loss file, unpacked
RATE = 1e9
AMOUNT = 1e30
SIMULATED_YEARS = 2_000_000_000
WORKERS = 1024
