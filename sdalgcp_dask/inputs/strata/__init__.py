"""The groups, such as ages and sexes, into which a table divides its counts."""
