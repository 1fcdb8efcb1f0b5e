"""Rows in, shards out: readers, preprocessing and partitions."""
