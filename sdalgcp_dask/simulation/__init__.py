"""Invented countries with a known truth."""
