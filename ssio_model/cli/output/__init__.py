"""What a command prints: results, messages, the log and the progress bar."""
