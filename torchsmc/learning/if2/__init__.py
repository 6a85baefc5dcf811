"""Iterated filtering (IF2), and profile likelihoods."""
