"""What a plan is judged by. `value` has the formula, and each other file one of its terms."""
