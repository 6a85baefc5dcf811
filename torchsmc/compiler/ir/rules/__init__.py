"""The rules that translate each PyTorch operation into scalar terms.

To add an operation, add a line to a table in `elementwise`, `random` or `reductions`. `dispatch`
maps each operation to its rule.
"""
