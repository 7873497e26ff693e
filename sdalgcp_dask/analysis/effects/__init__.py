"""What the formula's variables do: their ratios, and the cases under other values."""
