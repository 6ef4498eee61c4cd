"""The exchange that cools: one loop, which proposes changes to runs, and a scorer, which says what each is worth."""
