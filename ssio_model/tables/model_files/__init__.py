"""Model files as YAML or JSON, apart from what their keys mean."""
