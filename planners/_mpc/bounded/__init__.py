"""Planning within bounds for each step, on circles, as in the paper."""
