"""Ratios of jaxfish against baselines, each from one run. See docs/performance.md."""
