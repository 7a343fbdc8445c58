"""Signs that readable data is not what the config says."""
