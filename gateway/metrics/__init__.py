"""Every metric: declared once in the catalogue, kept once by the MetricsCollector."""
