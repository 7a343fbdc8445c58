"""From YAML to validated, immutable settings."""
