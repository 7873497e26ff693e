"""Answers to the questions that agencies ask of a map: each is a short function of the one posterior."""
