"""What users pass as A, and the types that operators and penalties share."""
