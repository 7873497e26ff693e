"""A fit as the store holds it, and what makes two fits the same."""
