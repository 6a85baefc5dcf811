"""Running a method that has Pyro statements, and turning them into terms of a density."""
