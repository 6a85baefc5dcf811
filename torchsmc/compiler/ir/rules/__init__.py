"""The rules that translate each PyTorch operation into scalar terms."""
