"""Where a road user goes from a frame on: along its path, straight on, or by a forecaster."""
