"""What is typed after a command: its flags, and how their values are read."""
