"""The types of operators and penalties. The subpackages have the forward models, the penalties and the adapters."""
