"""What became of each call: records, their tallies, and reports for people to read."""
