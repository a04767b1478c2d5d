"""The two kinds of limit on risk: a budget for the whole plan, or bounds for each step."""
