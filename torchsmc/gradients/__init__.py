"""The estimators of the gradient of the log-likelihood, and the choice among them."""
