"""What users get back: weighted samples, states, checkpoints and forecasts."""
