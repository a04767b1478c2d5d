"""Whether a forecaster comes true on recorded traffic."""
