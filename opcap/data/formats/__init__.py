"""From a file's bytes to rows under headers, with no value interpreted yet."""
