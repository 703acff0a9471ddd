"""Views of what a processor publishes: the page, the metrics and the terminal view.

They only subscribe, so nothing here can hold acquisition back.
"""
