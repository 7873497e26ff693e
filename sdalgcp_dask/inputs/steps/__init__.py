"""The steps of a layer that varies in time, matched to the times of the counts."""
