"""Sockets, threads and configuration."""
