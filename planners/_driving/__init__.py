"""The loop round the planner: from what is seen now to a plan."""
