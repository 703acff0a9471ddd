"""`check`: whether pbmstream will work with an instrument. A module for each kind of file."""
