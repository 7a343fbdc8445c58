"""From a cell's history and beliefs to its fitted model."""
