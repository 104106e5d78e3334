"""The measures that MEASURES can name. Each runs one case and yields the figures of each run."""
