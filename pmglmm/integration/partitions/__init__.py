"""The likelihood of rows that lie in partitions of whole clusters."""
