"""`opcap init`: a first config, for a loss file or for a register."""
