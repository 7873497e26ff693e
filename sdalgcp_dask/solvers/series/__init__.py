"""The engines for long series: temporal modes with probes, and an exact smoother."""
