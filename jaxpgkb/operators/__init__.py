"""The forward operators A that users pass, and the base types that operators and penalties share."""
