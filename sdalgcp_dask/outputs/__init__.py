"""Files, plots, the report and the atlas."""
