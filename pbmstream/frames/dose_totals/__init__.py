"""The particles that a frame or a stream delivered, and the target that they count towards."""
