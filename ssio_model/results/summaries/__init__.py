"""What several results say of a design: its runs, its totals, its precision and its spread."""
