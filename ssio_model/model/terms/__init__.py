"""The terms to estimate: from `formula` or `features` to the model matrix."""
