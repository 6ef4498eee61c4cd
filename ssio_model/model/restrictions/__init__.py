"""What a design must meet: `where` within each run, and the size, budgets, quotas and rules across runs."""
