"""The operator type, adapters, forward models and penalties."""
