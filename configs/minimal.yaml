# The smallest useful config: one cell, named `all`, with the defaults. The losses are synthetic.
losses: {file: ../sample_data/losses.csv, threshold: 10000}
