"""What crosses the wire: the Scan, the messages in and out, and their limits.

Nothing here touches a socket, a file or a clock.
"""
