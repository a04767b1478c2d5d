"""Planning within a budget for the first contact over the whole horizon, on rectangles."""
