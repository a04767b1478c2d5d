"""What a replan is given: the path, the dynamics, the weights and limits, and the forecasts."""
