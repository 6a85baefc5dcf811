"""The generic SMC step and time loop, which every filter configures and every back end runs."""
