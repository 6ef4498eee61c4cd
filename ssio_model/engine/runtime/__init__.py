"""The clock and the workers, which every phase shares."""
