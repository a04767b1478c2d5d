"""One replan: dynamics, costs, the search and the check of what it finds."""
