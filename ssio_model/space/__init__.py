"""What every phase asks of a problem, as one small interface for each way in which problems vary."""
