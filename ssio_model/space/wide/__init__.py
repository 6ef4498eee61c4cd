"""Tables with many terms, where anything cubic in the terms or in the support points must be done seldom."""
