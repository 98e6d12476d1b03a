"""The parts that a fitted model is made of. Every verb is a function of these."""
