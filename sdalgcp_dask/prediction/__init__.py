"""The posterior's tasks."""
