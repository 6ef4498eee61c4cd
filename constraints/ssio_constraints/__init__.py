"""Budgets, quotas and rules, and what they have in common. Users import these from `ssio_model`."""
