"""What the server and its clients share of ZeroMQ: addresses, sockets and keys."""
