"""From a result to the terminal, JSON, CSV and HTML, and the output folder."""
