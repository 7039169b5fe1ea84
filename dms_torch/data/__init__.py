"""Image files, phantoms and the BSD datasets."""
