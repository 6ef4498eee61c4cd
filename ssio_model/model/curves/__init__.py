"""From `mean`, `parameters` and `family` to ordinary terms: the mean's gradient, over its standard deviation."""
