"""Among the designs that tie on the criterion, the one with the least aliasing. Start at `choice.py`."""
