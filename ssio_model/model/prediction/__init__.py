"""Prediction regions: the settings over which I averages the prediction variance, and G takes its maximum."""
