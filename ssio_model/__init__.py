"""Design experiments under budgets."""
