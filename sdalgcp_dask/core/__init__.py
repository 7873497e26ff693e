"""What every other part needs: arrays, limits, the machine, threads and settings."""
