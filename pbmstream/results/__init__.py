"""What a frame yields, and how it is summed up, put into words and shown. No file is touched."""
