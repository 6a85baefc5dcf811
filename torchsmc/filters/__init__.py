"""The filters. Each one defines its proposal and weights as a `Recipe`, which the engine runs."""
