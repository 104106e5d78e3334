"""The file of results, and the tables and the chart that are made from it."""
