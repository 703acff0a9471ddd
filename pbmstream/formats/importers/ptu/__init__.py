"""PicoQuant .ptu files of time tags."""
