"""Reading tables and model files as people save them, and writing files safely."""
