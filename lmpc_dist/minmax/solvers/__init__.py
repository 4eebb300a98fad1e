"""Three ways to solve the min-max problem: explicit, by cutting planes, and a reference."""
