"""What users pass as M: the built-in penalties, and their files."""
