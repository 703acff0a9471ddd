"""Messages, limits and frame assembly. No sockets, files or clocks: time is an argument."""
