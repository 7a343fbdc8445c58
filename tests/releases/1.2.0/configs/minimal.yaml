# The smallest useful config: one cell, named `all`. The losses are synthetic.
losses: {file: ../sample_data/losses.csv, threshold: 10000}
defaults: {frequency: auto, severity: ensemble}
