"""A digitiser's detector and scan voltages, turned into counts."""
