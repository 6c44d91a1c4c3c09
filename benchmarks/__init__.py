"""Each figure beside its baseline, measured in one run. See docs/performance.md."""
