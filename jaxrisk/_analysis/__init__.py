"""What works through recordings and data sets on the host: near misses, calibration, pairs."""
