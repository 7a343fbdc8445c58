"""From one cell's frequency and severity to its annual loss."""
