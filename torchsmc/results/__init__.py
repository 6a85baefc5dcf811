"""The objects that users get back: weighted samples, filter states, results and forecasts."""
