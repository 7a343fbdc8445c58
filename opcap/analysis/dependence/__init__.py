"""From the config's `dependence` section to a model, with whatever it leaves open estimated from the losses."""
