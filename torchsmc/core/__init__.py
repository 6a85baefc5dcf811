"""The generic SMC step, which every filter configures and every back end runs."""
