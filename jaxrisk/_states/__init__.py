"""What users describe: vehicles, their states, mixtures of states, and forecasts."""
