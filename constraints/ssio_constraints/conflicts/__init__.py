"""Telling the user why no selection meets the constraints."""
