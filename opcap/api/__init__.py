"""The Python interface. All that is public is reached as `opcap.NAME`, and none of it writes or prints."""
