"""One module for each question that opcap answers."""
