"""One reader and one writer for each family of image files."""
