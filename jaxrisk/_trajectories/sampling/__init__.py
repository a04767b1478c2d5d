"""Monte Carlo, as a check on any result. It asks a shape only whether one pose is a contact."""
