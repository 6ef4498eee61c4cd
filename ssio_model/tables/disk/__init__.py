"""Finding and decoding input files, and writing output files whole or not at all."""
