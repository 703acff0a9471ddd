"""The web page, the metrics and the terminal view: subscribers, in their own process."""
